import pytest

from msm_revfix.report.wording import as_options


@pytest.mark.parametrize(
    ("library", "command"),
    [
        ("use unassigned='last'.", "use --unassigned last."),
        ("set delay=0, or n_slow=2.", "set --delay 0, or --n-slow 2."),
        ("n_slow, unless 'auto', must be", "--n-slow, unless 'auto', must be"),
        ("objective='likelihood' and weights=None", "--objective likelihood and --weights none"),
        ('Use method="refit".', "Use --error-bars refit."),
        ("The delay could not correct it.", "The delay could not correct it."),
    ],
)
def test_parameters_become_flags(library, command):
    assert as_options(library) == command

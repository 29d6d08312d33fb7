"""The facts of warnings and errors, and the names that they give to arguments."""

import json

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix import RiemannianReversibleMSM as MSM
from tests.references import double_well, metropolis, slowest_timescales, walks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PATH = [0, 0, 1, 2, 1, 0, 2, 2, 1, 1, 0]
CORES = [0, 0, -1, 1, 1, -1] * 20
PI = "stationary_distribution_constraint"


def marked(name, *value):
    return f"<{' '.join(map(str, (name, *value)))}>"


def only(category, model):
    (warning,) = (w for w in model.fit_warnings if type(w) is category)
    assert json.loads(json.dumps(warning.facts)) == warning.facts
    assert {type(value) for value in warning.facts.values()} <= {str, int, float}
    assert all(f"{name}:" in category.__doc__ for name in warning.facts)
    return warning


def test_a_moved_timescale(blocks):
    with mr.argument_names(marked):
        model = MSM(weights=None).fit_fetch(blocks[1])
    warning = only(mr.KineticsWarning, model)
    assert (warning.cause, warning.connected_set, warning.n_pieces) == ("timescale", 0, 1)
    assert warning.timescale == pytest.approx(model.timescales(1)[0], rel=1e-3)
    assert warning.expected == pytest.approx(slowest_timescales(blocks[0])[0], rel=0.25)
    assert warning.dropped_share is None and "<weights counts>" in str(warning)


# In the second, 19 of the 79 counted pairs are transitions, and 59 of all 159 pairs are.
@pytest.mark.parametrize(
    ("path", "share"), [(CORES, 1), (CORES + [0, 0, 1, 1] * 10, 1 - (19 / 79) / (59 / 159))]
)
def test_transitions_through_unassigned_frames(path, share):
    with mr.argument_names(marked):
        warning = only(mr.KineticsWarning, MSM().fit_fetch(path))
    assert warning.cause == "unassigned frames" and "<unassigned last>" in str(warning)
    assert warning.dropped_share == pytest.approx(share, abs=0.01)


def test_dropped_states_keep_their_facts_in_a_file(tmp_path):
    mr.save(MSM().fit_fetch([0, 1, 0, 2]), tmp_path / "model.npz")
    warning = only(mr.DroppedStatesWarning, mr.load(tmp_path / "model.npz"))
    assert warning.cause == "disconnected" and "25.0%" in str(warning)
    assert (warning.dropped_share, warning.n_states, warning.n_visited) == (0.25, 2, 3)


def test_advice_for_python_is_given_only_there():
    assert "populations()" in str(MSM().fit_fetch([0, 1, 0, 2]).fit_warnings[0])
    with mr.argument_names(marked):
        assert "()" not in str(MSM().fit_fetch([0, 1, 0, 2]).fit_warnings[0])


def test_test_data_that_the_model_does_not_cover():
    with pytest.warns(mr.DroppedStatesWarning, match="Only 50%") as caught:
        MSM().fit(PATH).score([0, 1, 0, 7, 7])
    assert caught[0].message.facts == {"cause": "test data", "coverage": 0.5}


def test_a_process_that_the_delay_cannot_correct():
    with mr.argument_names(marked):
        model = MSM(2, delay=3).fit_fetch(np.random.default_rng(0).integers(4, size=5000))
    warning = only(mr.DelayWarning, model)
    assert (warning.cause, warning.delay) == ("uncorrected", 3)
    assert warning.reason == model.delay_correction.reasons[0] and "<delay auto>" in str(warning)
    assert warning.timescale == pytest.approx(-2 / np.log(np.sort(model.eigenvalues().real)[-2]))


def test_a_timescale_that_still_grows():
    matrix, rng = metropolis(double_well(40, 3))[0].toarray(), np.random.default_rng(0)
    runs = list(walks(matrix, rng.integers(40, size=40_000), 12, rng) // 10)
    warning = only(mr.DelayWarning, MSM(1, delay="auto").fit_fetch(runs))
    assert warning.facts == {"cause": "still growing", "delay": 5}


def test_populations_that_are_out_of_reach(hidden, monkeypatch):
    monkeypatch.setattr("msm_revfix.msm.delay.correction._MAX_LOG_RATIO", 0)
    warning = only(mr.DelayWarning, MSM(2, delay=5).fit_fetch(hidden.runs))
    assert warning.facts == {"cause": "populations", "delay": 5}


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("lagtime", 11, "<lagtime 11> leaves"),
        ("delay", 10, "<lagtime 1> with <delay 10>"),
        ("n_slow", 0, "<n_slow>, unless"),
        (PI, [0.5, 0.5], f"<{PI}> has 2 entries"),
        (PI, [0.5, 0.5, 0], f"<{PI}> is zero"),
        (PI, [0.5, 0.5, 2], f"<{PI}>[2] is 2"),
    ],
)
def test_errors_name_the_argument_at_fault(name, value, text):
    with mr.argument_names(marked), pytest.raises(mr.InputError) as caught:
        MSM(**{name: value}).fit(PATH)
    assert text in str(caught.value) and caught.value.argument == name
    np.testing.assert_array_equal(caught.value.value, value)


def test_advice_names_arguments_as_the_caller_knows_them():
    with mr.argument_names(marked):
        with pytest.raises(mr.InputError, match="<allow_negative True> and give <pi>"):
            mr.nearest_reversible([[1.1, -0.1], [0.5, 0.5]])
        with pytest.raises(mr.InputError, match="<connectivity_threshold>"):
            MSM().fit([0, 1, 2])
        with pytest.warns(UserWarning, match="Raise <max_iter> or <tol>"):
            mr.nearest_reversible(np.roll(np.eye(3), 1, axis=1), [0.6, 0.3, 0.1], max_iter=1)

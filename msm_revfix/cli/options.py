"""Options that several commands share, and the keywords of the library that they stand for."""

import shlex
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

import msm_revfix as mr

# The values of a command's options, by the names of their parameters. Where an option is passed on
# as it is, that name is the library's keyword.
Options = dict[str, Any]

# The types of values that several options take.
FILE = click.Path(exists=True, dir_okay=False)
FOLDER = click.Path(exists=True, file_okay=False)
OUT_FILE = click.Path(dir_okay=False)
OUT_FOLDER = click.Path(file_okay=False)
COUNT = click.IntRange(min=1)
FROM_ZERO = click.IntRange(min=0)
POSITIVE = click.FloatRange(min=0, min_open=True)

# The library's choices are repeated here so that --help need not import it. A test compares them.
CHOICES = {
    "count_mode": ("sliding", "sample", "sliding-effective", "effective"),
    "method": ("auto", "projected", "refit"),
    "objective": ("frobenius", "likelihood"),
    "solver": ("riemannian", "newton", "riemannian-plain"),
    "support": ("observed", "full"),
    "unassigned": ("skip", "last"),
}
# The flag of each argument of the library whose name is not that of its flag.
_FLAGS = {
    "folder": "out",
    "frames_per_set": "samples",
    "lagtime": "lag",
    "lagtimes": "lags",
    "method": "error-bars",
    "n_jobs": "jobs",
    "n_runs": "runs",
    "n_samples": "bootstrap",
    "n_sets": "sets",
    "n_states": "states",
    "n_timescales": "timescales",
    "overwrite": "force",
    "random_state": "seed",
    "selection": "select",
    "stationary_distribution_constraint": "pi",
}
# The options that only say how to run and where to print. No report records them.
_NOT_RECORDED = ("files", "jobs", "scheduler", "progress", "force", "as_json")
# The options that are passed on to the estimator as they are.
_OF_THE_ESTIMATOR = (
    "support solver tol max_iter count_mode connectivity_threshold check_kinetics delay "
    "correct_populations n_slow objective unassigned"
)


def as_flag(name: str, *value: Any) -> str:
    """An argument of the library, and perhaps its value, as the command line has them."""
    flag = _FLAGS.get(name, name.replace("_", "-"))
    if not value or value[0] is True:
        return f"--{flag}"
    if value[0] is False:
        return f"--no-{flag}"
    text = "none" if value[0] is None else str(value[0])
    return f'--{flag} "{text}"' if " " in text else f"--{flag} {text}"


def together(*decorators: Callable) -> Callable:
    """One decorator that adds all these options, in this order."""

    def apply(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _choice_option(name: str, default: str, help: str) -> Callable:
    """The option for an argument of the library that takes one of its `CHOICES`."""
    return click.option(
        as_flag(name), name, type=click.Choice(CHOICES[name]), default=default, help=help
    )


def _not_one(ctx: click.Context, param: click.Parameter, value: int | None) -> int | None:
    if value == 1:
        raise click.BadParameter("one sample gives no interval. Use 0, or 20 and more.")
    return value


seed_option = click.option(
    "--seed",
    "random_state",
    type=FROM_ZERO,
    metavar="N",
    default=0,
    help="The seed of all random draws.",
)
stride_option = click.option(
    "--stride", type=COUNT, metavar="N", default=1, help="Use every N-th frame."
)
table_options = together(
    click.option(
        "--periodic",
        metavar="N|NAME[=PERIOD],...",
        is_flag=False,
        flag_value="all",
        help="Tables: the angles, or other periodic columns, as in phi,psi or all=360.",
    ),
    click.option(
        "--run-column",
        metavar="N|NAME",
        help="Tables: the column that tells the runs apart; 'none' makes a table one run.",
    ),
)
results_argument = click.argument("folder", metavar="DIR", type=FOLDER)
validation_options = together(
    click.option(
        "--bootstrap",
        type=FROM_ZERO,
        callback=_not_one,
        metavar="N",
        help="Samples for error bars; 0 for none. By default 100, or 20 refits of a large model.",
    ),
    _choice_option(
        "method", "auto", "'auto' refits only where the slow events are too few for 'projected'."
    ),
)


def _weights_option(has_auto: bool) -> Callable:
    choices = ["none", "counts"]
    text = "'counts' protects rare transitions."
    if has_auto:
        choices.insert(0, "auto")
        text += " 'auto' takes it if they need it."
    return click.option("--weights", type=click.Choice(choices), default=choices[0], help=text)


def solver_options(support: str, auto_weights: bool) -> Callable:
    """The options for finding the nearest reversible chain, with `support` as its default."""
    return together(
        _choice_option("support", support, "The transitions allowed."),
        _weights_option(auto_weights),
        _choice_option("solver", "riemannian", "'newton' gives exact zeros."),
        click.option(
            "--pi", type=FILE, help="A stationary distribution to impose, one number a state."
        ),
        click.option(
            "--tol", type=POSITIVE, metavar="X", help="Distance to the optimum; by default 1e-9."
        ),
        click.option(
            "--max-iter", type=COUNT, metavar="N", default=500, help="The most solver steps."
        ),
    )


def count_or(*words: str, minimum: int = 1) -> dict[str, Any]:
    """The keywords of an option that takes a whole number, or one of these words."""

    def parse(ctx: click.Context, param: click.Parameter, value: str | None) -> int | str | None:
        if value is None or value in words:
            return value
        if not value.strip().removeprefix("+").isdecimal() or int(value) < minimum:
            choices = " or ".join(map(repr, words))
            raise click.BadParameter(
                f"give a whole number from {minimum}, or {choices}; got {value!r}."
            )
        return int(value)

    return {"metavar": "|".join(["N", *words]), "callback": parse}


_delay_option = click.option(
    "--delay",
    help="In frames: correct the slow timescales and the populations for recrossings. By default "
    "'auto' for fit and compare, and 0 for timescales.",
    **count_or("auto", minimum=0),
)
_objective_option = _choice_option(
    "objective", "frobenius", "The nearest reversible chain, or the maximum-likelihood one."
)
model_options = together(_delay_option, _objective_option, _weights_option(has_auto=True))
estimator_options = together(
    _delay_option,
    click.option(
        "--correct-populations/--no-correct-populations",
        default=True,
        help="Whether a delay corrects the populations too.",
    ),
    click.option(
        "--n-slow", default="auto", help="The slow processes to correct.", **count_or("auto")
    ),
    _objective_option,
    _choice_option(
        "unassigned",
        "skip",
        "Frames labelled -1: 'last' gives them the last state visited, for core sets.",
    ),
    solver_options("observed", auto_weights=True),
    _choice_option("count_mode", "sliding", "How transitions are counted, as in deeptime."),
    click.option(
        "--connectivity-threshold",
        type=click.FloatRange(min=0),
        metavar="X",
        default=0,
        help="Smaller counts do not connect states.",
    ),
    click.option(
        "--check-kinetics/--no-check-kinetics",
        default=True,
        help="Warn if the fit moves the slowest timescale.",
    ),
)
sets_option = click.option(
    "--sets",
    multiple=True,
    metavar="N|NAME=WHERE",
    help="The number of macrostates; by default the widest gap in the timescales decides. Or give "
    "it once for each of your own, with a condition or labels: 'helix=-120 < psi < 50', 'a=3,7-9'.",
)
source_and_target_options = together(
    click.option(
        "--source",
        metavar="WHERE",
        help="Where pathways start: state labels such as 3,7-9, a macrostate by its name or as "
        "set:0, its core such as core:0, or a condition such as 'phi > 0'. By default one end of "
        "the slowest process, or with --ligand the unbound state.",
    ),
    click.option(
        "--target",
        metavar="WHERE",
        help="Where they end, in the same form. By default the far end, or with --ligand the most "
        "populated bound macrostate.",
    ),
)
worker_options = together(
    click.option(
        "--jobs", type=int, metavar="N", help="The cores to use; by default all that are allowed."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
    click.option("--progress/--no-progress", default=None, help="By default on at a terminal."),
)
output_options = together(
    click.option("--force", is_flag=True, help="Replace earlier output."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)


def pick(options: Options, *names: str) -> Options:
    """These options alone, to pass on as keywords."""
    return {name: options[name] for name in names}


def estimator_keywords(options: Options) -> dict[str, Any]:
    """The estimator's parameters among a command's options."""
    params = {
        name: options[name] for name in _OF_THE_ESTIMATOR.split() if options.get(name) is not None
    }
    default_delay = "auto" if "lagtime" in options else 0
    if not params.get("delay", default_delay):
        refuse("n_slow", reason="needs --delay.")
    params["weights"] = None if options["weights"] == "none" else options["weights"]
    if options.get("pi") is not None:
        params["stationary_distribution_constraint"] = mr.read_vector(options["pi"])
    return params


def sets_keywords(options: Options) -> dict[str, Any]:
    """`n_sets` or `sets`, whichever `--sets` stands for."""
    given = options["sets"]
    if len(given) == 1 and given[0].strip().isdecimal():
        return {"n_sets": int(given[0])}
    named = dict(text.partition("=")[::2] for text in given)
    if len(named) < len(given) or any(
        {"<", ">"} & set(name) or not own for name, own in named.items()
    ):
        raise click.UsageError(
            "Give --sets a number, or give it once for each macrostate, with different names: "
            '--sets "helix=-120 < psi < 50" --sets "sheet=50 < psi < 240".'
        )
    return {"sets": named or None}


def error_bar_keywords(options: Options) -> dict[str, Any]:
    n_samples = "auto" if options["bootstrap"] is None else options["bootstrap"]
    return pick(options, "method", "random_state") | {"n_samples": n_samples}


def was_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def refuse(*names: str, reason: str) -> None:
    """Stop if one of these options was given, as it would have no effect."""
    for name in filter(was_given, names):
        raise click.UsageError(f"{as_flag(name)} {reason}")


def reproduction() -> tuple[str, dict[str, Any]]:
    """The running command as a line to paste, and all its options that bear on the result."""
    ctx = click.get_current_context()
    words = ["msm-revfix", str(ctx.command.name), *ctx.params.get("files", ())]
    values = {}
    for param in ctx.command.params:
        name = str(param.name)
        value = ctx.params.get(name)
        if name in _NOT_RECORDED or value in (None, ()):
            continue
        flag = param.opts[0]
        texts = list(map(str, value if isinstance(value, tuple) else [value]))
        values[flag] = " ".join(texts) if param.multiple else value
        if not was_given(name):
            continue
        if isinstance(value, bool):
            words.append(flag if value else param.secondary_opts[0])
        elif name == "sets":
            words += [word for text in texts for word in (flag, text)]
        else:
            words += [flag, *texts]
    return shlex.join(words), values

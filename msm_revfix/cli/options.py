"""Options that several commands share, and the keywords of the library that they stand for."""

import os
import shlex
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

import msm_revfix as mr

Options = dict[str, Any]

FILE = click.Path(exists=True, dir_okay=False)
COUNT = click.IntRange(min=1)
POSITIVE = click.FloatRange(min=0, min_open=True)
CONTEXT = {"show_default": True, "max_content_width": 100}

# Written out, so that --help need not import the library. A test holds them to its own.
CHOICES = {
    "count_mode": ("sliding", "sample", "sliding-effective", "effective"),
    "method": ("auto", "projected", "refit"),
    "objective": ("frobenius", "likelihood"),
    "solver": ("riemannian", "newton", "riemannian-plain"),
    "support": ("observed", "full"),
    "unassigned": ("skip", "last"),
}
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
_SAME_NAME = (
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
    def apply(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _not_one(ctx: click.Context, param: click.Parameter, value: int | None) -> int | None:
    if value == 1:
        raise click.BadParameter("one sample gives no interval. Use 0, or 20 and more.")
    return value


seed_option = click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    default=0,
    help="The seed of all random draws.",
)
validation_options = together(
    click.option(
        "--bootstrap",
        type=click.IntRange(min=0),
        callback=_not_one,
        metavar="N",
        help="Samples for error bars; 0 for none. By default 100, or 20 refits of a large model.",
    ),
    click.option(
        "--error-bars",
        type=click.Choice(CHOICES["method"]),
        default="auto",
        help="'auto' refits only where the slow events are too few for 'projected'.",
    ),
)


def _weights_option(default: str) -> Callable:
    return click.option(
        "--weights",
        type=click.Choice(list(dict.fromkeys([default, "none", "counts"]))),
        default=default,
        help="'counts' protects rare transitions."
        + " 'auto' takes it if they need it." * (default == "auto"),
    )


def solver_options(support: str, weights: str = "none") -> Callable:
    return together(
        click.option(
            "--support",
            type=click.Choice(CHOICES["support"]),
            default=support,
            help="The transitions allowed.",
        ),
        _weights_option(weights),
        click.option(
            "--solver",
            type=click.Choice(CHOICES["solver"]),
            default="riemannian",
            help="'newton' gives exact zeros.",
        ),
        click.option("--pi", type=FILE, help="A stationary vector to impose, one number a state."),
        click.option(
            "--tol", type=POSITIVE, metavar="X", help="Distance to the optimum; by default 1e-9."
        ),
        click.option(
            "--max-iter", type=COUNT, metavar="N", default=500, help="The most solver steps."
        ),
    )


def count_or(*words: str) -> dict[str, Any]:
    """The keywords of an option that takes a positive whole number, or one of these words."""

    def parse(ctx: click.Context, param: click.Parameter, value: str | None) -> int | str | None:
        if value is None or value in words:
            return value
        if not (value.isdecimal() and int(value) > 0):
            choices = " or ".join(map(repr, words))
            raise click.BadParameter(f"give a whole number from 1, or {choices}; got {value!r}.")
        return int(value)

    return {"metavar": "|".join(["N", *words]), "callback": parse}


def _delay(ctx: click.Context, param: click.Parameter, value: str | None) -> int | str | None:
    if value is None or value == "auto":
        return value
    if not value.strip().removeprefix("+").isdecimal():
        raise click.BadParameter(f"give a whole number from 0, or 'auto'; got {value!r}.")
    return int(value)


_delay_option = click.option(
    "--delay",
    metavar="N|auto",
    callback=_delay,
    help="In frames: correct the slow timescales and the populations for recrossings. By default "
    "'auto' for fit and compare, and 0 for timescales.",
)
_objective_option = click.option(
    "--objective",
    type=click.Choice(CHOICES["objective"]),
    default="frobenius",
    help="The nearest chain, or the maximum-likelihood one.",
)
model_options = together(_delay_option, _objective_option, _weights_option("auto"))
estimator_options = together(
    _delay_option,
    click.option(
        "--correct-populations/--no-correct-populations",
        default=True,
        help="Whether a delay corrects the populations too.",
    ),
    click.option("--n-slow", default="auto", help="The processes to correct.", **count_or("auto")),
    _objective_option,
    click.option(
        "--unassigned",
        type=click.Choice(CHOICES["unassigned"]),
        default="skip",
        help="Frames labelled -1: 'last' gives them the last state visited, for core sets.",
    ),
    solver_options("observed", "auto"),
    click.option(
        "--count-mode",
        type=click.Choice(CHOICES["count_mode"]),
        default="sliding",
        help="As in deeptime.",
    ),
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
end_options = together(
    click.option(
        "--source",
        metavar="WHERE",
        help="Where pathways start: state labels such as 3,7-9, a metastable set such as set:0, "
        "its core such as core:0, or a condition such as 'phi > 0'. By default one end of the "
        "slowest process, or with --ligand the unbound state.",
    ),
    click.option(
        "--target",
        metavar="WHERE",
        help="Where they end, in the same form. By default the far end, or with --ligand the most "
        "populated bound set.",
    ),
)
worker_options = together(
    click.option("--jobs", type=int, metavar="N", help="Processes to use; -1 for one a core."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
    click.option("--progress/--no-progress", default=None, help="By default on at a terminal."),
)
output_options = together(
    click.option("--force", is_flag=True, help="Replace earlier output."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)


def estimator_keywords(options: Options) -> dict[str, Any]:
    """The estimator's parameters among a command's options."""
    params = {name: options[name] for name in _SAME_NAME.split() if options.get(name) is not None}
    if not params.get("delay", "auto" if "lag" in options else 0):
        refuse(["n_slow"], "needs --delay.")
    params["weights"] = None if options["weights"] == "none" else options["weights"]
    if options.get("pi") is not None:
        params["stationary_distribution_constraint"] = mr.read_vector(options["pi"])
    return params


def error_bar_keywords(options: Options) -> dict[str, Any]:
    n_samples = "auto" if options["bootstrap"] is None else options["bootstrap"]
    return {
        "n_samples": n_samples,
        "method": options["error_bars"],
        "random_state": options["seed"],
    }


def is_results_folder(files: list[str]) -> bool:
    return os.path.isdir(files[0])


def was_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def refuse(names: list[str], reason: str) -> None:
    """Stop if one of these options was given: it would have no effect."""
    for name in filter(was_given, names):
        raise click.UsageError(f"--{name.replace('_', '-')} {reason}")


def reproduction() -> tuple[str, dict[str, Any]]:
    """The running command as a line to paste, and all its options that bear on the result."""
    ctx = click.get_current_context()
    words, values = ["msm-revfix", str(ctx.command.name), *ctx.params.get("files", ())], {}
    for param in ctx.command.params:
        name, value = str(param.name), ctx.params.get(str(param.name))
        is_unset = value is None or value == ()
        texts = list(map(str, value if isinstance(value, tuple) else [value]))
        if name in ("files", "jobs", "scheduler", "progress", "force", "as_json") or is_unset:
            continue
        values[param.opts[0]] = " ".join(texts) if param.multiple else value
        if was_given(name) and isinstance(value, bool):
            words.append(param.opts[0] if value else param.secondary_opts[0])
        elif was_given(name):
            words += [param.opts[0], *texts]
    return shlex.join(words), values

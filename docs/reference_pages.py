"""A Sphinx extension that writes the pages of the public names, and of the commands' options."""

import inspect
import re
from collections import defaultdict
from pathlib import Path
from textwrap import indent

import click
from sphinx.util import logging

import msm_revfix
from msm_revfix.cli.app import app as commands

# The page that takes the public names of a subpackage, or of one module.
TOPICS = {
    "study": "Datasets and studies",
    "report": "Datasets and studies",
    "msm": "Estimators and models",
    "kinetics": "Analysis",
    "binding": "Analysis",
    "observables": "Analysis",
    "adaptive": "Analysis",
    "comparison": "Analysis",
    "study.matching": "Analysis",
    "kinetics.sections": "Validation",
    "kinetics.bootstrap": "Validation",
    "kinetics.counted_passages": "Validation",
    "kinetics.lag_choice": "Validation",
    "biased": "Biased runs",
    "md": "Features and states",
    "states": "Features and states",
    "simulation": "Features and states",
    "binding.features": "Features and states",
    "tables": "Files",
    "msm.model_file": "Files",
    "nearest": "Matrices",
    "core.chains": "Matrices",
    "msm.repair": "Matrices",
    "core": "Errors and warnings",
    "msm.fit_warnings": "Errors and warnings",
}
# These open their pages, and the other names follow in alphabetical order.
LEADING = ["Dataset", "run_study", "Study", "RiemannianReversibleMSM", "nearest_reversible"]


def entry(name, thing):
    """A class shows the members that we wrote, and its constructor only if that is for users."""
    if not inspect.isclass(thing):
        return f".. autofunction:: msm_revfix.{name}"
    ours = (base for base in thing.__mro__ if base.__module__.startswith("msm_revfix."))
    members = dict.fromkeys(
        key
        for base in ours
        for key, member in vars(base).items()
        if key[0] != "_" and hasattr(member, "__get__") and not re.match("set_.*_request", key)
    )
    signature = "" if "Args:" in thing.__doc__ else "()"
    options = f"\n   :members: {', '.join(members)}" * bool(members)
    return f".. autoclass:: msm_revfix.{name}{signature}{options}"


def pages():
    entries = defaultdict(list)
    for name in dict.fromkeys([*LEADING, *sorted(msm_revfix.__all__, key=str.lower)]):
        thing = getattr(msm_revfix, name)
        path = thing.__module__.split(".")[1:3] or ["core"]  # errors name the package alone
        topic = TOPICS.get(".".join(path)) or TOPICS[path[0]]
        entries[topic].append(entry(name, thing))
    preface = "The examples assume `import msm_revfix as mr` and `import numpy as np`."
    for k, topic in enumerate(dict.fromkeys(TOPICS.values())):
        yield f"api-{k}", [f"{topic}\n{'=' * len(topic)}", preface, *entries[topic]]
    helps = ["Every option\n============"]
    for name, command in commands.commands.items():
        context = click.Context(command, info_name=f"msm-revfix {name}", **command.context_settings)
        text = indent(command.get_help(context), "   ")
        helps += [f"{name}\n{'-' * len(name)}", ".. code-block:: text", text]
    yield "options", helps


def write_pages(app):
    (folder := Path(app.srcdir) / "reference" / "generated").mkdir(exist_ok=True)
    for name, blocks in pages():
        (folder / f"{name}.rst").write_text("\n\n".join(blocks) + "\n", "utf-8")


def check_arguments(app, what, name, thing, options, lines):
    """That a docstring describes no argument which is not there."""
    section = re.search(r"(?m)^Args:\n((?: .*\n?)+)", "\n".join(lines))
    if not section or "**" in str(signature := inspect.signature(thing)):
        return
    for names in re.findall(r"(?m)^    ([\w*][\w*, ]*):", section[1]):
        for unknown in set(names.replace("*", "").split(", ")) - set(signature.parameters):
            logging.getLogger(__name__).warning(f"{name} has no argument {unknown}.")


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", check_arguments, priority=100)

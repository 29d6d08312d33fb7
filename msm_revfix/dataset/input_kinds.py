"""Which kind of input some files are, and which arguments that kind has no use for."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from msm_revfix.core.messages import InputError, OptionError, either, option
from msm_revfix.core.results_folder import DATASET
from msm_revfix.md.files import is_desmond_folder
from msm_revfix.tables.feature_files import holds_features

# The arguments that only some kinds of input take. For another kind they are refused.
_MD_ONLY = ("angles", "selection", "other", "cutoff", "ligand", "unbound_distance")
_CLUSTERING = ("tica", "tica_lag", "n_states", "cache")
_STATES_ONLY = ("column", "rows")
_FEATURES_ONLY = ("columns", "periodic")


def input_kind(files: list[Any], options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """One of "results", "md", "features" and "states", and the keywords of its `from_` method."""
    options = {name: value for name, value in options.items() if name != "md" or value is not None}
    if options.get("biased") is None:
        options.pop("biased", None)
    else:
        _require_features(files, options)
    folders = [name for name in files if os.path.isdir(name) and not is_desmond_folder(name)]
    if folders:
        _require_results(folders)
        if len(files) > 1:
            raise OptionError("A results folder must be the only input.", argument="files")
        fixed = set(options) - {"frame_time", "random_state", "n_jobs", "progress"}
        reason = "changes the states, and a results folder has them already."
        _refuse(options, sorted(fixed), reason)
        return "results", {"frame_time": options.get("frame_time")}
    if options.get("md") is not None:
        top = options.pop("top", None)
        keywords = _kind_of_table(files[0], {"features": "columns"} | options)[1]
        return "features", keywords | {"top": top}
    if options.get("top") is None:
        return _kind_of_table(files[0], options)
    top = option("top")
    _refuse(options, _STATES_ONLY, f"is for state files, and {top} for MD files. Use one of them.")
    _refuse(options, [*_FEATURES_ONLY, "run_column"], f"is for tables, and {top} for MD files.")
    if options.get("features") == "columns":
        _refuse(options, ["features"], f"columns is for tables, and {top} for MD files.")
    return "md", options


def _kind_of_table(first: Any, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Features or states, as the options say or else as the `first` file suggests."""
    top = option("top")
    forced = options.get("features") == "columns"
    refused = _MD_ONLY if forced else ("features", *_MD_ONLY)
    _refuse(options, refused, f"is for MD trajectories. Add {top}, or leave it out.")
    keywords = {name: value for name, value in options.items() if name not in ("top", "features")}
    forced = forced or not options.keys().isdisjoint([*_FEATURES_ONLY, "biased"])
    if forced or (options.keys().isdisjoint(_STATES_ONLY) and holds_features(os.fspath(first))):
        reason = f"is for state files. Choose features with {option('columns')}."
        _refuse(options, _STATES_ONLY, reason)
        return "features", keywords | {"_guessed": not forced}
    _refuse(
        options,
        _CLUSTERING,
        "is for MD trajectories and features, and these files are read as state labels. Add "
        f"{top} or {option('features', 'columns')}, or leave it out.",
    )
    keywords.pop("random_state", None)
    return "states", keywords


def _require_results(folders: list[Any]) -> None:
    for folder in folders:
        if not any(Path(folder, name).is_file() for name in (DATASET, "model.npz")):
            raise InputError(
                f"{folder} is a folder, and holds no results of an earlier study. Give the "
                f"files in it, as with {either('glob', Path(folder, '*.xtc').as_posix())}.",
                file=os.fspath(folder),
            )


def keywords_for_states(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given, if all of them go with the states of another data set."""
    given = {k: v for k, v in options.items() if v is not None and k != "random_state"}
    fixed = set(given) - {"top", "md", "join", "skip", "stride", "frame_time", "n_jobs", "progress"}
    _refuse(given, sorted(fixed), f"is settled by {option('states_from')}. Leave it out.")
    return given


def _require_features(files: list[Any], options: dict[str, Any]) -> None:
    if options.get("top") is not None or any(map(os.path.isdir, files)):
        raise OptionError(
            "Biased runs are clustered with the unbiased ones, so those must be tables of the same "
            "features. For MD files, compute the features first, as with plumed driver. A results "
            "folder already holds what its biased runs gave.",
            argument="biased",
        )


def _refuse(options: dict[str, Any], names: Iterable[str], reason: str) -> None:
    """Stop if one of these options was given, as it would have no effect."""
    for name in names:
        if name in options:
            raise OptionError(f"{option(name)} {reason}", argument=name, value=options[name])

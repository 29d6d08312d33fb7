"""Which kind of input some files are, and which arguments that kind has no use for."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from msm_revfix.core.messages import InputError, OptionError, either, option
from msm_revfix.core.results_folder import DATASET
from msm_revfix.md.files import is_desmond_folder
from msm_revfix.tables.feature_files import holds_features

_MD_ONLY = ("features", "angles", "selection", "other", "cutoff", "ligand", "unbound_distance")
_CLUSTERING = ("tica", "tica_lag", "n_states", "cache")
_STATES_ONLY, _FEATURES_ONLY = ("column", "rows"), ("columns", "periodic")


def input_kind(files: list[Any], options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """One of "results", "md", "features" and "states", and the keywords of its `from_` method."""
    forced = options.get("features") == "columns"
    if options.get("biased") is not None:
        _require_features(files, options)
    options = {name: v for name, v in options.items() if name != "biased" or v is not None}
    refuse = partial(_refuse, options)
    if folders := [name for name in files if os.path.isdir(name) and not is_desmond_folder(name)]:
        for folder in folders:
            if not any(Path(folder, name).is_file() for name in (DATASET, "model.npz")):
                raise InputError(
                    f"{folder} is a folder, and holds no results of an earlier study. Give the "
                    f"files in it, as with {either('glob', Path(folder, '*.xtc').as_posix())}.",
                    file=os.fspath(folder),
                )
        if len(files) > 1:
            raise OptionError("A results folder must be the only input.", argument="files")
        fixed = set(options) - {"frame_time", "random_state", "n_jobs", "progress"}
        refuse(sorted(fixed), "changes the states, and a results folder has them already.")
        return "results", {"frame_time": options.get("frame_time")}
    top = option("top")
    if options.get("top") is not None:
        refuse(_STATES_ONLY, f"is for state files, and {top} for MD files. Use one of them.")
        refuse([*_FEATURES_ONLY, "run_column"], f"is for tables, and {top} for MD files.")
        refuse(["features"] * forced, f"columns is for tables, and {top} for MD files.")
        return "md", options
    refuse(_MD_ONLY[forced:], f"is for MD trajectories. Add {top}, or leave it out.")
    keywords = {name: value for name, value in options.items() if name not in ("top", "features")}
    forced = forced or any(name in options for name in (*_FEATURES_ONLY, "biased"))
    has_labels = any(name in options for name in _STATES_ONLY)
    if forced or (not has_labels and holds_features(os.fspath(files[0]))):
        refuse(_STATES_ONLY, f"is for state files. Choose features with {option('columns')}.")
        return "features", keywords | {"_guessed": not forced}
    refuse(
        _CLUSTERING,
        "is for MD trajectories and features, and these files are read as state labels. Add "
        f"{top} or {option('features', 'columns')}, or leave it out.",
    )
    keywords.pop("random_state", None)
    return "states", keywords


def keywords_for_states(options: dict[str, Any]) -> dict[str, Any]:
    """Those that go with the states of another dataset."""
    given = {k: v for k, v in options.items() if v is not None and k != "random_state"}
    fixed = set(given) - {"top", "join", "skip", "stride", "frame_time", "n_jobs", "progress"}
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
    for name in filter(options.__contains__, names):
        raise OptionError(f"{option(name)} {reason}", argument=name, value=options[name])

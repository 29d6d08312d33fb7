"""What kind of files a command is given, and which options go with that kind."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Literal

import click

from msm_revfix.cli.options import Options, refuse
from msm_revfix.io.columns import read_state_series
from msm_revfix.io.feature_files import ColumnChoice, holds_features
from msm_revfix.io.feature_tables import feature_tables
from msm_revfix.io.headers import parse_bound
from msm_revfix.io.streams import open_input
from msm_revfix.presentation.units import FrameTime
from msm_revfix.trajectories.md.files import READERS

Kind = Literal["md", "features", "states"]

_MD_SUFFIXES = {*READERS, ".tng", ".g96"}  # with --top, the last two are told how to convert
_MAX_CLUSTERS = 100_000


def check_input_options(options: Options) -> None:
    """Refuse, before any work, options that do not go together."""
    FrameTime.parse(options["frame_time"])
    _refuse_for_other_kinds(input_kind(options), options)
    if options["rows"]:
        refuse(["column", "run_column"], "and --rows exclude each other.")
    if options["features"] != "dihedrals":
        refuse(["angles"], "needs --features dihedrals.")
    if options["features"] != "contacts":
        refuse(["other"], "needs --features contacts.")
    if options["features"] == "rmsd":
        refuse(["tica"], "needs features, and --features rmsd makes none.")
    if options["tica"] is None:
        refuse(["tica_lag"], "needs --tica.")
    if options["states"] > _MAX_CLUSTERS:
        raise click.UsageError(f"--states is limited to {_MAX_CLUSTERS:,}.")
    feature_request(options)


def input_kind(options: Options) -> Kind:
    """Unless the options say it, the values of the first file do."""
    if options["top"] is not None:
        return "md"
    if features_are_forced(options):
        return "features"
    labels = options["column"] is not None or options["rows"]
    return "states" if labels or not holds_features(options["files"][0]) else "features"


def features_are_forced(options: Options) -> bool:
    return options["features"] == "columns" or any(
        options[name] is not None for name in ("columns", "periodic")
    )


def feature_request(options: Options) -> ColumnChoice:
    columns = None if options["columns"] is None else _items(options["columns"], "--columns")
    items = [] if options["periodic"] is None else _items(options["periodic"], "--periodic")
    return ColumnChoice(
        columns, tuple(map(_periodic, items)), options["run_column"], options["stride"]
    )


def _refuse_for_other_kinds(kind: Kind, options: Options) -> None:
    if kind == "md":
        refuse(["column", "rows"], "is for state files, and --top for MD files. Use one of them.")
        refuse(["columns", "periodic", "run_column"], "is for tables, and --top for MD files.")
        if options["features"] == "columns":
            raise click.UsageError("--features columns is for tables, and --top for MD files.")
        return
    md_only = ["angles", "select", "other"] + ["features"] * (options["features"] != "columns")
    refuse(md_only, "is for MD trajectories. Add --top, or leave it out.")
    for name in options["files"]:
        suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
        if suffix in _MD_SUFFIXES and not _is_table(name, options):
            raise click.UsageError(f"{name} is an MD file. Give its topology with --top.")
    if kind == "features":
        refuse(["column", "rows"], "is for state files. Choose features with --columns.")
    else:
        refuse(
            ["tica", "tica_lag", "states", "cache"],
            "is for MD trajectories and features, and these files are read as state labels. Add "
            "--top or --features columns, or leave it out.",
        )


def _is_table(path: str, options: Options) -> bool:
    """People also give endings such as .trj and .xyz to their own files."""
    if features_are_forced(options):
        with suppress(ValueError), open_input(path) as (stream, kind):
            return bool(feature_tables(path, stream, kind, None))
        return False
    with suppress(ValueError):
        return bool(
            read_state_series(path, options["column"], options["rows"], options["run_column"])
        )
    return False


def _items(text: str, option: str) -> list[str]:
    if not (items := [item.strip() for item in text.split(",") if item.strip()]):
        raise click.UsageError(f"{option} needs names or numbers of columns, such as phi,psi.")
    return items


def _periodic(item: str) -> tuple[str, float]:
    if "=" not in item:
        return item, math.nan
    column, _, text = item.rpartition("=")
    with suppress(ValueError):
        if 0 < (period := parse_bound(text.strip())) < math.inf:
            return column.strip(), period
    raise click.UsageError(f"--periodic {item}: write a positive period, such as 360 or 2pi.")

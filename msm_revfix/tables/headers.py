"""The names and periods that a header gives its columns, and what those names mean."""

import math
import re

from msm_revfix.tables.delimited import is_number, split_fields

_TIME = re.compile(
    r"(?i:(?:(?:sim|md)[_ ]?)?(?:time(?:[_ ]?(?:step|stamp))?|frames?|steps?|index|idx|snapshot"
    r"|iter(?:ation)?)(?:[_ .-]?(?:id|idx|index|no|nr|num|number|[fpnuµm]?s))?|unnamed: 0)"
    r"|t(?:_[fpnu]s)?"
)
_RUN = re.compile(
    r"(?:run|i?traj|trajectory|trj|rep|replica|replicate|walker|sim|simulation|clone|file|seed)"
    r"(?:[_ .-]?(?:id|idx|index|no|nr|num|number|name))?",
    re.I,
)
_LABEL = re.compile(
    r"(?!.*(?:start|init|run|traj)).*(?:macro|micro|state|basin|well|cluster|core|fold|bound)",
    re.I,
)
_TOTAL = re.compile(
    r"all|\(all\)|Σ|margins?|(?:(?:grand|row|col|column)[ _.]?)?(?:total|sum)s?", re.I
)
_DWELL_TIME = re.compile(r"dwell|residence|lifetime|since|in[_ ]?state|^age$", re.I)
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.+)"')
_TIME_AXIS = re.compile(r"time|frame|step|\b(?:t|[fpnuµm]?s)\b", re.I)
_BIAS = re.compile(r"(.+\.)r?bias")
_PLAIN_BIAS = re.compile(r"(?:.+[_ ])?r?bias(?:[_ ](?:energy|potential))?", re.I)
_ENERGY = re.compile(
    r"(?:.+[_ ])?(?:ene|energy|en\.)|potential|enthalpy|temperature|e_?(?:pot|kin|tot)|ene_\d+",
    re.I,
)
_ENERGY_UNIT = re.compile(r"k(?:J|cal)/mole?[)\]]$")
_PROGRESS = re.compile(r"progress \(%\)|speed \(.*/day\)|elapsed time.*|time remaining", re.I)
_UNIT = re.compile(r"\s*(?:[(\[].*[)\]]|/\s*\w+)$")
_WORD_AND_UNIT = re.compile(r"\S+(?:\s+[(\[][^)\]]*[)\]])?")
_FIELDS = re.compile(r"#!\s*FIELDS\s(.*)")
_BOUND = re.compile(r"#!\s*SET\s+(min|max)_(\S+)\s+(\S+)")
GRACE_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
EIGENVECTOR = re.compile(r"vec \d+")  # the y axis of each graph from gmx anaeig -proj
_MULTIPLE_OF_PI = re.compile(r"([-+]?)([\d.]*)\*?pi(?:/([\d.]+))?", re.I)


def names_a_time(name: str) -> bool:
    """True of "time", "#Frame", "t (ps)" and the like."""
    return bool(_TIME.fullmatch(_UNIT.sub("", name).strip("# ")))


def names_a_run(name: str) -> bool:
    return bool(_RUN.fullmatch(name.strip("# ")))


def names_a_label(name: str) -> bool:
    """True of "macrostate", "basin" and the like, which change within a run."""
    return bool(_LABEL.match(name))


def names_a_dwell_time(name: str) -> bool:
    return bool(_DWELL_TIME.search(name))


def names_a_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label.strip(" :")))


def bias_columns(names: list[str]) -> list[int]:
    """The columns that are called a bias, and all of a PLUMED action that has one: metad.rct."""
    actions = tuple(match[1] for match in map(_BIAS.fullmatch, names) if match)
    return [k for k, n in enumerate(names) if n.startswith(actions) or _PLAIN_BIAS.fullmatch(n)]


def names_an_energy(name: str) -> bool:
    """True of "ene", "Potential Energy (kJ/mole)" and the like."""
    return bool(_ENERGY.fullmatch(_UNIT.sub("", name).strip("# ")) or _ENERGY_UNIT.search(name))


def names_the_progress(name: str) -> bool:
    """True of the columns in which OpenMM reports how the job is doing."""
    return bool(_PROGRESS.fullmatch(name.strip("# ")))


def plumed_fields(comment: str) -> list[str] | None:
    match = _FIELDS.match(comment)
    return match[1].split() if match else None


def comment_names(comment: str, delimiter: str | None, width: int) -> list[str] | None:
    """One name a column, if this comment can be read so."""
    if (fields := plumed_fields(comment)) is not None:
        return fields if len(fields) == width else None
    if comment.startswith(("#!", "@")):
        return None
    text = comment.lstrip("#% ")
    readings = [split_fields(text, mark) for mark in (delimiter, ",") if mark]
    for names in (*readings, _WORD_AND_UNIT.findall(text), re.split(r"\s{2,}|\t", text)):
        if len(names) == width and re.search(r"[^\W\d]", text) and not any(map(is_number, names)):
            return names
    return None


def header_names(comments: list[str], delimiter: str | None, width: int) -> list[str] | None:
    """The names that PLUMED, Grace, cpptraj or NumPy left above the data."""
    if any(comment.startswith("@") for comment in comments):
        return _grace_names(comments, width)
    declared = [comment for comment in comments if plumed_fields(comment)]
    found = [comment_names(comment, delimiter, width) for comment in declared or comments]
    readable = [names for names in found if names]
    # A remark or a line of units may have as many words as there are columns.
    likely = [names for names in readable if any(map(names_a_time, names))] or readable
    return likely[-1] if likely else None


def grace_axes(comments: list[str]) -> dict[str, str]:
    return {match[1]: match[2] for match in map(_AXIS.match, comments) if match}


def has_time_axis(comments: list[str]) -> bool:
    """Whether the x axis of a Grace file is the time, as it is unless its label says otherwise."""
    return bool(_TIME_AXIS.search(grace_axes(comments).get("x", "time")))


def _grace_names(comments: list[str], width: int) -> list[str]:
    names = ["time" if width > 1 else "", *[""] * (width - 1)]
    axes = grace_axes(comments)
    if width > 1 and not has_time_axis(comments):  # as from gmx rama
        names[:2] = axes["x"], axes.get("y", "")
    elif width == 2 and EIGENVECTOR.fullmatch(axes.get("y", "")):
        names[1] = axes["y"]
    for match in filter(None, map(GRACE_LEGEND.match, comments)):
        if (column := int(match[1] or match[2]) + 1) < width:
            names[column] = match[3]
    return names


def plumed_periods(comments: list[str], names: list[str]) -> dict[int, float]:
    """The period of each column that has a `SET min_` and a `SET max_` line."""
    bounds = {(m[1], m[2]): m[3] for m in filter(None, map(_BOUND.match, comments))}
    return {
        k: parse_bound(bounds["max", name]) - parse_bound(bounds["min", name])
        for k, name in enumerate(names)
        if ("min", name) in bounds and ("max", name) in bounds
    }


def parse_bound(text: str) -> float:
    """A number, or a multiple of pi such as "-pi" or "2*pi"."""
    try:
        if match := _MULTIPLE_OF_PI.fullmatch(text):
            return float(match[1] + (match[2] or "1")) * math.pi / float(match[3] or 1)
        return float(text)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r} is no period or bound. Write it like 360 or 2pi.") from None

"""The names and periods that a header gives its columns, and what those names mean."""

import math
import re

from msm_revfix.tables.delimited import is_number, split_fields

# The name of a time or of a frame number, such as "time_ps", "Frame" or pandas' "Unnamed: 0".
_TIME = re.compile(
    r"(?i:(?:(?:sim|md)[_ ]?)?(?:time(?:[_ ]?(?:step|stamp))?|frames?|steps?|index|idx|snapshot"
    r"|iter(?:ation)?)(?:[_ .-]?(?:id|idx|index|no|nr|num|number|[fpnuµm]?s))?|unnamed: 0)"
    r"|t(?:_[fpnu]s)?"
)
# The name of a column that says which run a row is of.
_RUN = re.compile(
    r"(?:run|i?traj|trajectory|trj|rep|replica|replicate|walker|sim|simulation|clone|file|seed)"
    r"(?:[_ .-]?(?:id|idx|index|no|nr|num|number|name))?",
    re.I,
)
# The name of a column of states, unless it is the state that a run started from.
_LABEL = re.compile(
    r"(?!.*(?:start|init|run|traj)).*(?:macro|micro|state|basin|well|cluster|core|fold|bound)",
    re.I,
)
# The label of a row or column of sums.
_TOTAL = re.compile(
    r"all|\(all\)|Σ|margins?|(?:(?:grand|row|col|column)[ _.]?)?(?:total|sum)s?", re.I
)
# Part of the name of a column that counts the time spent in a state.
_DWELL_TIME = re.compile(r"dwell|residence|lifetime|since|in[_ ]?state|^age$", re.I)
# The Grace command that labels an axis.
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.+)"')
# Part of the label of an axis of time.
_TIME_AXIS = re.compile(r"time|frame|step|\b(?:t|[fpnuµm]?s)\b", re.I)
# The bias of a PLUMED action, such as "metad.bias". The group is the action's prefix.
_BIAS = re.compile(r"(.+\.)r?bias")
# The name of a bias in any other table.
_PLAIN_BIAS = re.compile(r"(?:.+[_ ])?r?bias(?:[_ ](?:energy|potential))?", re.I)
# The name of an energy or a temperature.
_ENERGY = re.compile(
    r"(?:.+[_ ])?(?:ene|energy|en\.)|potential|enthalpy|temperature|e_?(?:pot|kin|tot)|ene_\d+",
    re.I,
)
# A unit of energy at the end of a name.
_ENERGY_UNIT = re.compile(r"k(?:J|cal)/mole?[)\]]$")
# The columns in which OpenMM reports how the job is doing.
_PROGRESS = re.compile(r"progress \(%\)|speed \(.*/day\)|elapsed time.*|time remaining", re.I)
# A unit at the end of a name, as in "t (ps)" or "t / ps".
_UNIT = re.compile(r"\s*(?:[(\[].*[)\]]|/\s*\w+)$")
# One name in a header that blanks separate, with its unit in brackets.
_WORD_AND_UNIT = re.compile(r"\S+(?:\s+[(\[][^)\]]*[)\]])?")
# PLUMED's line of column names.
_FIELDS = re.compile(r"#!\s*FIELDS\s(.*)")
# PLUMED's line for one end of a periodic variable's range.
_BOUND = re.compile(r"#!\s*SET\s+(min|max)_(\S+)\s+(\S+)")
# The Grace command that names a data set, in its newer and its older form.
GRACE_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
# The label of the y axis of each graph from gmx anaeig -proj.
EIGENVECTOR = re.compile(r"vec \d+")
# A bound such as "-pi", "2*pi" or "pi/2": its sign, its factor and its divisor.
_MULTIPLE_OF_PI = re.compile(r"([-+]?)([\d.]*)\*?pi(?:/([\d.]+))?", re.I)


def names_a_time(name: str) -> bool:
    """Tell whether this is a name such as "time", "#Frame" or "t (ps)"."""
    return bool(_TIME.fullmatch(_UNIT.sub("", name).strip("# ")))


def names_a_run(name: str) -> bool:
    """Tell whether this is a name such as "run", "traj_id" or "walker"."""
    return bool(_RUN.fullmatch(name.strip("# ")))


def names_a_label(name: str) -> bool:
    """Tell whether this is a name such as "macrostate" or "basin", which change within a run."""
    return bool(_LABEL.match(name))


def names_a_dwell_time(name: str) -> bool:
    """Tell whether this is a name such as "dwell_time" or "age"."""
    return bool(_DWELL_TIME.search(name))


def names_a_total(label: str) -> bool:
    """Tell whether this is a label such as "All" or "Grand Total"."""
    return bool(_TOTAL.fullmatch(label.strip(" :")))


def bias_columns(names: list[str], sign: re.Pattern = _BIAS) -> list[int]:
    """Find the columns called a bias, and all others of their PLUMED action, as metad.rct.

    `sign` matches a column that shows an action to be a bias. Its group is the action's prefix.
    """
    actions = tuple(match[1] for match in map(sign.fullmatch, names) if match)
    return [k for k, n in enumerate(names) if n.startswith(actions) or _PLAIN_BIAS.fullmatch(n)]


def names_an_energy(name: str) -> bool:
    """Tell whether this is a name such as "ene" or "Potential Energy (kJ/mole)"."""
    return bool(_ENERGY.fullmatch(_UNIT.sub("", name).strip("# ")) or _ENERGY_UNIT.search(name))


def names_the_progress(name: str) -> bool:
    """Tell whether this is a name such as "Progress (%)" or "Speed (ns/day)"."""
    return bool(_PROGRESS.fullmatch(name.strip("# ")))


def plumed_fields(comment: str) -> list[str] | None:
    """Return the names in PLUMED's line `#! FIELDS`, or None for any other comment."""
    match = _FIELDS.match(comment)
    return match[1].split() if match else None


def comment_names(comment: str, delimiter: str | None, width: int) -> list[str] | None:
    """Return one name for each of `width` columns, if this comment can be read so."""
    fields = plumed_fields(comment)
    if fields is not None:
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
    """Return the names that PLUMED, Grace, cpptraj or NumPy left in the comments above the data."""
    if any(comment.startswith("@") for comment in comments):
        return _grace_names(comments, width)
    declared = [comment for comment in comments if plumed_fields(comment)]
    found = [comment_names(comment, delimiter, width) for comment in declared or comments]
    readable = [names for names in found if names]
    # A remark or a line of units may have as many words as there are columns.
    likely = [names for names in readable if any(map(names_a_time, names))] or readable
    return likely[-1] if likely else None


def grace_axes(comments: list[str]) -> dict[str, str]:
    """Return the labels that these comments give to the axes "x" and "y"."""
    return {match[1]: match[2] for match in map(_AXIS.match, comments) if match}


def has_time_axis(comments: list[str]) -> bool:
    """Tell whether the x axis of a Grace file is the time, as it is unless labelled otherwise."""
    return bool(_TIME_AXIS.search(grace_axes(comments).get("x", "time")))


def _grace_names(comments: list[str], width: int) -> list[str]:
    """Name the columns of a Grace file by the labels of its axes and by its legends."""
    names = ["time" if width > 1 else "", *[""] * (width - 1)]
    axes = grace_axes(comments)
    if width > 1 and not has_time_axis(comments):  # gmx rama writes such a file.
        names[:2] = axes["x"], axes.get("y", "")
    elif width == 2 and EIGENVECTOR.fullmatch(axes.get("y", "")):
        names[1] = axes["y"]
    for match in filter(None, map(GRACE_LEGEND.match, comments)):
        column = int(match[1] or match[2]) + 1
        if column < width:
            names[column] = match[3]
    return names


def plumed_periods(comments: list[str], names: list[str]) -> dict[int, float]:
    """Return the period of each column that has a `SET min_` and a `SET max_` line."""
    bounds = {(m[1], m[2]): m[3] for m in filter(None, map(_BOUND.match, comments))}
    return {
        k: parse_bound(bounds["max", name]) - parse_bound(bounds["min", name])
        for k, name in enumerate(names)
        if ("min", name) in bounds and ("max", name) in bounds
    }


def parse_bound(text: str) -> float:
    """Parse a number, or a multiple of pi such as "-pi" or "2*pi"."""
    try:
        if match := _MULTIPLE_OF_PI.fullmatch(text):
            return float(match[1] + (match[2] or "1")) * math.pi / float(match[3] or 1)
        return float(text)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r} is no period or bound. Write it like 360 or 2pi.") from None

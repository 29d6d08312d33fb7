"""Tables whose header shows which program wrote them, and what that says of their columns.

The rules follow each program's writer: PLUMED's `Print`, `MetaD` and `OPESmetad`, Colvars'
`write_traj_label`, cpptraj's `DataIO_Std` and `DataIO_Grace`, and GROMACS' `xvgr`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from msm_revfix.tables.headers import bias_columns, grace_axes, has_time_axis, plumed_fields

# The programs whose tables other modules treat in a way of their own.
COLVARS = "Colvars"
GRACE = "Grace"
PLUMED = "PLUMED"
# The programs that write during the run, so that their times are exact and no column names a run.
ENGINES = (COLVARS, PLUMED)
# Colvars writes a vector as "( 1.0 , 2.0 , 3.0 )". This translation leaves only its numbers.
UNBRACKET = str.maketrans("(),", "   ")

# A column that only a biasing action of PLUMED has. The group is the action's prefix.
_PLUMED_BIAS_PART = re.compile(r"(.+\.)(?:r?bias|rct|force2|work|maxbias|transbias|zed|nker)")
# Colvars' line of column names.
_COLVARS_HEADER = re.compile(r"#\s*(step\s.*)")
# One value in a row from Colvars: a vector or a number.
_COLVARS_VALUE = re.compile(r"\([^()]*\)|[^\s()]+")
# A row of a step and numbers with the 14 decimals that Colvars prints.
_COLVARS_ROW = re.compile(r"\s*\d+(?:\s+-?\d\.\d{14}e[-+]\d+)+\s*")
# The columns of a Colvars bias, such as its energy, its work and its centre.
_COLVARS_BIAS = re.compile(r"(?:E|W|x0|ref|ForceConst|Grad)_.+")
# The energies, forces and extended velocity that Colvars may write after a variable.
_COLVARS_DERIVED = re.compile(r"(?:Ep|Ek|ft|fs|fa|vr)_.+")
# The Grace command for data sets with error bars.
_ERROR_BARS = re.compile(r"@\s*type\s+xyd", re.I)
# The Grace command that gives a graph its title.
_TITLE = re.compile(r'@\s*title\s+"(.*)"', re.I)
# The legend of the centre of a GROMACS pull coordinate.
_PULL_CENTRE = re.compile(r"\d+ ref")


@dataclass(frozen=True)
class Dialect:
    """What a program's rules say of one table. Its first column is its only time.

    Attributes:
        program: the program's name.
        names: the name of each column.
        biases: the columns that only a biased run has.
        applied_forces: the columns that are zero without a bias.
        derived: other columns that are no coordinates.
        vectors: the columns of each vector.
        objection: why no columns can be taken unless the user names them.
        header: the words of Colvars' header, which has one for a whole vector.
        title: the title of a Grace file.
    """

    program: str
    names: list[str]
    biases: Sequence[int] = ()
    applied_forces: Sequence[int] = ()
    derived: Sequence[int] = ()
    vectors: dict[str, list[int]] = field(default_factory=dict)
    objection: str = ""
    header: list[str] = field(default_factory=list)
    title: str = ""


def colvars_dialect(comments: list[str], first_line: str) -> Dialect | None:
    """Recognise a `.colvars.traj` file. Each component of a vector becomes a column."""
    words = colvars_header(comments[-1]) if comments else None
    has_vectors = re.match(r"\s*\d+\s.*\(\s*-?\d", first_line)
    if not words or not (
        has_vectors or _COLVARS_ROW.fullmatch(first_line) or _has_colvars_widths(comments[-1])
    ):
        return None
    sizes = [value.count(",") + 1 for value in _COLVARS_VALUE.findall(first_line)]
    if len(sizes) != len(words):
        objection = f"its header has {len(words)} names for {len(sizes)} variables."
        unnamed = ["step", *[""] * (sum(sizes) - 1)]
        return Dialect(COLVARS, unnamed, objection=objection, header=words)
    names: list[str] = []
    columns = []
    for word, size in zip(words, sizes, strict=True):
        columns.append(list(range(len(names), len(names) + size)))
        names += [word] if size == 1 else [f"{word}.{k + 1}" for k in range(size)]
    # The variables come first, each with what is derived from it, and then the biases.
    end = len(words)
    while end > 2 and _COLVARS_BIAS.fullmatch(words[end - 1]):
        end -= 1
    derived = [j for j in range(1, end) if _is_derived(words[j], words[max(j - 3, 1) : j])]
    return Dialect(
        COLVARS,
        names,
        biases=[k for own in columns[end:] for k in own],
        applied_forces=[k for j in derived if words[j].startswith("fa_") for k in columns[j]],
        derived=[k for j in derived for k in columns[j]],
        vectors={word: own for word, own in zip(words, columns, strict=True) if len(own) > 1},
        header=words,
    )


def colvars_header(comment: str) -> list[str] | None:
    """Return the names in Colvars' header, or None for any other comment."""
    match = _COLVARS_HEADER.fullmatch(comment)
    return match[1].split() if match else None


def _has_colvars_widths(header: str) -> bool:
    """Tell whether the names stand where Colvars pads them to, 22 characters or more apart."""
    starts = [match.start() for match in re.finditer(r"\S+", header)]
    return starts[:3] == [0, 2, 15] and all(start >= 37 for start in starts[3:])


def _is_derived(name: str, before: list[str]) -> bool:
    """Tell whether this is a variable's velocity, force, energy or extended coordinate.

    A variable may itself be called r_OH, so r_ and v_ count only after the variable that they are
    of. Colvars cuts each name to 21 characters, with its prefix.
    """
    if name.startswith(("r_", "v_")):
        return any(name[2:] in (other, other[:19]) for other in before)
    return bool(_COLVARS_DERIVED.fullmatch(name))


def other_dialect(comments: list[str], names: list[str]) -> Dialect | None:
    """Recognise a table from PLUMED, Grace or cpptraj, with the `names` that its comments give."""
    if len(names) < 2 or not comments:
        return None
    declared = list(filter(None, map(plumed_fields, comments)))
    if names in declared:
        return _plumed(comments, names)
    if declared and declared[0][0] == "time":
        objection = f"its FIELDS line has {len(declared[0])} names for {len(names)} columns."
        return Dialect(PLUMED, ["time", *names[1:]], objection=objection)
    if any(comment.startswith("@") for comment in comments):
        return _grace(comments, names)
    if re.match(r"#Frame {2,}\S", comments[-1]):  # A vector has one name for all its columns.
        return Dialect("cpptraj", ["Frame", *names[1:]])
    return None


def _plumed(comments: list[str], names: list[str]) -> Dialect | None:
    if any(re.match(r"#!\s*SET\s+nbins_", comment) for comment in comments):
        raise ValueError(
            "this is a PLUMED grid, such as a free-energy surface, and no trajectory. Give the "
            "COLVAR file that PRINT writes."
        )
    if names[0] != "time":
        return None
    if "height" in names and any(name.startswith("sigma_") for name in names):
        objection = (
            "it lists the Gaussians of a bias, as PLUMED's HILLS and KERNELS do, and is no "
            "trajectory. Give the COLVAR file that PRINT writes."
        )
        return Dialect(PLUMED, names, biases=[names.index("height")], objection=objection)
    return Dialect(PLUMED, names, biases=bias_columns(names, _PLUMED_BIAS_PART))


def _grace(comments: list[str], names: list[str]) -> Dialect | None:
    if grace_axes(comments) == {"y": "Frame"}:
        raise ValueError(
            "it has a data set for each frame. Write it again without cpptraj's keyword 'invert'."
        )
    if not has_time_axis(comments):
        return None
    centres = [k for k, name in enumerate(names) if _PULL_CENTRE.fullmatch(name)]
    errors = range(2, len(names)) if any(map(_ERROR_BARS.match, comments)) else ()
    title = next((match[1] for match in map(_TITLE.match, comments) if match), "")
    return Dialect(GRACE, names, biases=centres, derived=errors, title=title)

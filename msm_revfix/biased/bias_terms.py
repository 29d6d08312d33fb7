"""What each program's columns say of the biases of a run, and which add up to its weights.

The names follow the components that PLUMED's actions register and the labels of Colvars'
`write_traj_label`. They are hints: `bias_checks.py` tests them against the numbers.
"""

import re
from dataclasses import dataclass
from enum import Enum

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.printing import listed
from msm_revfix.tables.dialects import COLVARS
from msm_revfix.tables.tables import FrameTable


class Kind(Enum):
    """The kinds of bias. One whose value is a text cannot be reweighted, and the text says why."""

    FIXED = 0  # It is taken to be constant in time, as nothing says otherwise.
    METADYNAMICS = 1  # It is reweighted by its bias less c(t) (Tiwary and Parrinello 2015).
    OPES = 2  # It is reweighted by its bias alone. Its `rct` only shows convergence.
    SPRING = 3  # It ties a fictitious particle, and leaves the real distribution as it is.
    RATCHET = "a ratchet (ABMD), whose bias depends on the run's past"
    FORCE = "an adaptive biasing force, whose energy is not printed"
    COUPLING = "a bias that adapts itself to a target (MAXENT, EDS or ALB)"


# The first entry that matches any component of a PLUMED action gives its kind.
_PLUMED = {
    r".+_min": Kind.RATCHET,
    r".+_(biasforce|springforce)": Kind.FORCE,
    r".+_coupling": Kind.COUPLING,
    r".+_v?fict": Kind.SPRING,
    r"rbias": Kind.METADYNAMICS,
    r"zed|neff|nker": Kind.OPES,
}
# The columns by which the biases of Colvars that cannot be reweighted are known.
_COLVARS = {r"ref_.+": Kind.RATCHET, r"(ForceConst|Grad)_.+": Kind.COUPLING}
# The names that PLUMED, Colvars and GROMACS give to a restraint's centre or force constant.
_SETTING = re.compile(r".+\..+_(cntr|kappa)|x0_.+|\d+ ref")


@dataclass(frozen=True)
class Term:
    """One bias. `signs` has +1 or -1 for each column that its weight is made of."""

    label: str
    kind: Kind
    signs: dict[int, int]

    def formula(self, table: FrameTable) -> str:
        """The term in words, such as "metad.bias - metad.rct"."""
        parts = (f"{'+' if sign > 0 else '-'} {table.title(k)}" for k, sign in self.signs.items())
        return " ".join(parts).removeprefix("+ ")


def bias_terms(table: FrameTable) -> list[Term]:
    """Every bias that the columns show."""
    if table.dialect and table.program == COLVARS:
        own = {table.names[k]: k for k in table.dialect.biases}
        terms = [Term(name, Kind.FIXED, {k: 1}) for name, k in own.items() if name.startswith("E_")]
        return terms + [Term(name, kind, {}) for name in own if (kind := _kind(_COLVARS, [name]))]
    actions: dict[str, dict[str, int]] = {}
    for k, name in enumerate(table.names):
        label, _, component = name.rpartition(".")
        actions.setdefault(label, {})[component] = k
    return [
        _plumed_term(table, label, columns)
        for label, columns in actions.items()
        if columns.keys() & {"bias", "rbias"}
    ]


def restraint_settings(table: FrameTable) -> list[int]:
    """The columns that hold the centre or the force constant of a restraint."""
    candidates = table.dialect.biases if table.dialect else range(len(table.names))
    return [k for k in candidates if _SETTING.fullmatch(table.names[k])]


def _kind(meanings: dict[str, Kind], names: list[str]) -> Kind | None:
    """The kind of the first pattern that matches any of the names, or None."""
    for pattern, kind in meanings.items():
        if any(re.fullmatch(pattern, name) for name in names):
            return kind
    return None


def _plumed_term(table: FrameTable, label: str, columns: dict[str, int]) -> Term:
    """The bias of one PLUMED action, from the column of each of its components."""
    energy = columns["rbias" if "rbias" in columns else "bias"]
    kind = _kind(_PLUMED, list(columns) if label else list(columns.keys() & {"rbias", "zed"}))
    if kind is None:  # The bias of OPES is mostly negative, and that of metadynamics never is.
        is_negative = "rct" in columns and np.mean(table.head[:, energy] < 0) > 0.5
        kind = Kind.OPES if is_negative or "opes" in label.lower() else Kind.FIXED
    if kind is Kind.FIXED and "rct" in columns:
        return Term(label, Kind.METADYNAMICS, {energy: 1, columns["rct"]: -1})
    return Term(label or table.title(energy), kind, {energy: 1})


def choose_bias(table: FrameTable, asked: list[str] | None) -> tuple[list[Term], list[str]]:
    """The terms that the frames are weighted by, and warnings. By default all but springs."""
    found = bias_terms(table)
    objections = [
        f"{term.label} is {term.kind.value}. Such a run is not in equilibrium, and no weights "
        "give its free energy. Start umbrella windows from its frames."
        for term in found
        if isinstance(term.kind.value, str)
    ]
    usual = [term for term in found if term.signs and term.kind is not Kind.SPRING]
    if asked is not None:
        terms = _asked_terms(table, asked, found)
        return terms, objections + _doubts(table, terms, usual, found)
    if objections:
        raise InputError(objections[0], argument="bias")
    if not usual:
        raise InputError(
            f"no column is named like metad.rbias or opes.bias. Name the bias with "
            f"{option('bias')}, or print it with PLUMED.",
            argument="bias",
        )
    return usual, []


def _asked_terms(table: FrameTable, asked: list[str], found: list[Term]) -> list[Term]:
    """A term for each action among the columns that the user named.

    The raw bias of metadynamics becomes a fixed term, of which `_doubts` then warns.
    """
    groups: dict[str, dict[str, int]] = {}
    for k in (table.find(column, "bias") for column in asked):
        label, _, component = table.names[k].rpartition(".")
        is_part = component in ("bias", "rbias", "rct")
        groups.setdefault((label or "bias") if is_part else table.title(k), {})[component] = k
    kinds = {term.label: term.kind for term in found}
    if "rbias" in kinds:  # A column named only "bias" belongs to one named only "rbias".
        kinds.setdefault("bias", kinds["rbias"])
    terms = []
    for label, columns in groups.items():
        kind = kinds.get(label, Kind.FIXED)
        if "rbias" in columns and "bias" in columns:
            fault = f"{table.names[columns['rbias']]} already holds the bias. Name only that."
            raise InputError(fault, argument="bias", value=asked)
        if "rct" in columns and (kind is Kind.OPES or "bias" not in columns):
            fault = f"{table.names[columns['rct']]} is not a bias to reweight by. Leave it out."
            raise InputError(fault, argument="bias", value=asked)
        if kind is Kind.METADYNAMICS and list(columns) == ["bias"]:
            kind = Kind.FIXED
        signs = {k: -1 if component == "rct" else 1 for component, k in columns.items()}
        terms.append(Term(label, kind, signs))
    return terms


def _doubts(
    table: FrameTable, terms: list[Term], usual: list[Term], found: list[Term]
) -> list[str]:
    """Warnings about the user's `terms`, beside the `usual` ones among all that were `found`."""
    kinds = {term.label: term.kind for term in terms}
    flag = option("bias")
    warnings = [
        f"The raw bias of {term.label} grows with time, and gives wrong weights. Without {flag}, "
        f"the right one is taken: {term.formula(table)}."
        for term in usual
        if term.kind is Kind.METADYNAMICS and kinds.get(term.label) is Kind.FIXED
    ]
    warnings += [
        f"{label} is the spring to a fictitious particle, which is no bias on the real "
        f"coordinates. Leave it out of {flag}."
        for label, kind in kinds.items()
        if kind is Kind.SPRING
    ]
    left = [term.formula(table) for term in usual if term.label not in kinds]
    # A column that belongs to no action may be the user's own sum of all of them.
    if left and kinds.keys() <= {term.label for term in found}:
        warnings.append(
            f"{flag} leaves out {listed(left)}, so the result includes that bias. Without {flag}, "
            "all are removed."
        )
    return warnings

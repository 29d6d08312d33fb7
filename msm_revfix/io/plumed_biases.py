"""Which columns of a PLUMED file add up to the bias that its frames are weighted by.

Metadynamics is reweighted by its bias less the offset `c(t)` (Tiwary and Parrinello 2015), which
PLUMED prints as `rbias`, or as `rct` beside `bias`. OPES prints an `rct` too, but that one only
shows its convergence. Restraints and walls count with their `bias`.
"""

from dataclasses import dataclass

import numpy as np

from msm_revfix.io.tables import FrameTable
from msm_revfix.presentation.tables import listed
from msm_revfix.runtime.messages import InputError, option

_OF_OPES = ("zed", "neff", "nker")
_RIPPLE = 0.01  # of its largest value: interpolating a grid takes a bias a little below zero


@dataclass(frozen=True)
class BiasColumns:
    """`signs` has +1 or -1 for each column that is used."""

    signs: dict[int, int]
    formula: str
    is_adaptive: bool  # known to be metadynamics or OPES
    warnings: list[str]


def choose_bias(table: FrameTable, asked: list[str] | None) -> BiasColumns:
    """The columns that were asked for, or else those of every action that adds a bias."""
    usual = {action: _terms(table, action) for action in biasing_actions(table.names)}
    signs = {k: sign for terms in usual.values() for k, sign in terms.items()}
    warnings = []
    if asked is not None:
        signs = _asked_terms(table, asked)
        warnings = _doubts(table, signs, usual)
    elif not signs:
        raise InputError(
            f"no column is named like metad.rbias or opes.bias. Name the bias with "
            f"{option('bias')}, or print it with PLUMED.",
            argument="bias",
        )
    if moving := [name for name in table.names if name.endswith("_cntr")]:
        warnings.append(
            f"{moving[0]} is the centre of a moving restraint. A steered run is not in "
            "equilibrium, and weighting it by its bias gives no free energy."
        )
    adaptive = any(is_adaptive(table, action) for action in usual)
    return BiasColumns(signs, _formula(table, signs), adaptive, warnings)


def biasing_actions(names: list[str]) -> list[str]:
    """The label of each action that has a column `bias` or `rbias`."""
    parts = (name.rpartition(".") for name in names)
    return list(dict.fromkeys(action for action, _, part in parts if part in ("bias", "rbias")))


def is_adaptive(table: FrameTable, action: str) -> bool:
    """Whether its columns show the action to be metadynamics or OPES."""
    return bool(_column(table, action, "rct", "rbias")) or _is_opes(table, action)


def _column(table: FrameTable, action: str, *parts: str) -> list[int]:
    """Those of the action's components that the table has."""
    names = (f"{action}.{part}" if action else part for part in parts)
    return [table.names.index(name) for name in names if name in table.names]


def _is_opes(table: FrameTable, action: str) -> bool:
    """Without its other columns, OPES shows by a negative bias, which metadynamics never has."""
    if _column(table, action, "rbias"):
        return False
    bias = np.nan_to_num(table.head[:, _column(table, action, "bias")])
    is_negative = np.any(bias < -_RIPPLE * bias.max(initial=1))
    return bool(_column(table, action, *_OF_OPES) or "opes" in action.lower() or is_negative)


def _terms(table: FrameTable, action: str) -> dict[int, int]:
    if reweighting := _column(table, action, "rbias"):
        return {reweighting[0]: 1}
    offset = [] if _is_opes(table, action) else _column(table, action, "rct")
    return dict.fromkeys(_column(table, action, "bias"), 1) | dict.fromkeys(offset, -1)


def _asked_terms(table: FrameTable, asked: list[str]) -> dict[int, int]:
    signs = dict.fromkeys((table.find(column, "bias") for column in asked), 1)
    for k in signs:
        action, _, part = table.names[k].rpartition(".")
        with_bias = any(j in signs for j in _column(table, action, "bias"))
        if part == "rbias" and with_bias:
            fault = f"{table.names[k]} already holds the bias of {action}. Name only that."
        elif part == "rct" and (_is_opes(table, action) or not with_bias):
            fault = f"{table.names[k]} is not a bias to reweight by. Leave it out."
        else:
            signs[k] = -1 if part == "rct" else 1
            continue
        raise InputError(fault, argument="bias", value=asked)
    return signs


def _doubts(
    table: FrameTable, signs: dict[int, int], usual: dict[str, dict[int, int]]
) -> list[str]:
    """A column that belongs to no action may be the user's own sum of all of them."""
    used = {table.names[k].rpartition(".")[0] for k in signs}
    warnings = [
        f"The raw bias of {action} grows with time, and gives wrong weights. Without "
        f"{option('bias')}, the right one is taken: {_formula(table, terms)}."
        for action, terms in usual.items()
        if action in used
        and not terms.keys() <= signs.keys()
        and not any(k in signs for k in _column(table, action, "rct"))
    ]
    left = [
        _formula(table, terms) for action, terms in usual.items() if action not in used and terms
    ]
    if left and used <= usual.keys():
        warnings.append(
            f"{option('bias')} leaves out {listed(left)}, so the result includes that bias. "
            f"Without {option('bias')}, all are removed."
        )
    return warnings


def _formula(table: FrameTable, signs: dict[int, int]) -> str:
    terms = (f"{'+' if sign > 0 else '-'} {table.title(k)}" for k, sign in signs.items())
    return " ".join(terms).removeprefix("+ ")

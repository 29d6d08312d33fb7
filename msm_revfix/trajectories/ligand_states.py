"""The states of a ligand: one for the bulk, and what the ligand touches in each of the others."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class LigandStates:
    """What an analysis of binding needs to know of a dataset's states."""

    selection: str
    unbound_label: int  # the last label, even if no frame has it
    unbound_distance: float  # nm
    concentration: float | None  # mol/L
    concentration_origin: str  # a phrase that says how it was found, or why it was not
    residues: list[str]  # of the receptor
    contacts: np.ndarray  # (labels, residues): the mean contact, from 0 to 1

"""What a ligand's unbound state makes of a model's sets: the bound one, and what each touches."""

import numpy as np

from msm_revfix.analysis.ends import UNBOUND, End, core_end, unbound_end
from msm_revfix.analysis.partition import Partition
from msm_revfix.msm.chain import Chain
from msm_revfix.runtime.messages import option
from msm_revfix.trajectories.ligand_states import TOUCHING, LigandStates


def with_unbound_apart(chain: Chain, sets: Partition, label: int) -> Partition:
    """The sets, with the unbound state taken out of its own and made the last."""
    assignment = np.where(chain.labels == label, len(sets), sets.assignment)
    return Partition([*sets.names, UNBOUND], chain.labels, assignment, notes=list(sets.notes))


def site_populations(chain: Chain, sets: Partition, ligand: LigandStates) -> np.ndarray:
    """That of each set, or 0 for the one with the unbound state and for those in a membrane."""
    populations = sets.sums(chain.pi)
    populations[sets.assignment[chain.labels == ligand.unbound_label]] = 0
    populations[sets.means(np.isin(chain.labels, ligand.membrane_labels), chain.pi) > 0.5] = 0
    return populations


def default_bound(chain: Chain, sets: Partition, ligand: LigandStates) -> End:
    """The core of the most populated set that is a site on the receptor."""
    populations = site_populations(chain, sets, ligand)
    if not populations.any():
        raise ValueError(
            "No metastable set lies apart from the unbound state, so the ligand stays nowhere for "
            f"long. Name the bound states with {option('target')}, or use a shorter lag."
        )
    return core_end(chain, sets, int(populations.argmax()))


def ligand_ends(
    chain: Chain, sets: Partition, ligand: LigandStates, source: End | None, target: End | None
) -> tuple[End, End]:
    """Both ends of the pathways. They run from the bulk to the pocket, unless one end is given
    that says the reverse."""
    unbound = unbound_end(chain, ligand.unbound_label)
    if source is None:
        unbinds = target is not None and unbound.rows[0] in target.rows
        source = default_bound(chain, sets, ligand) if unbinds else unbound
    if target is None:
        target = default_bound(chain, sets, ligand)
        if np.isin(target.rows, source.rows).any() and unbound.rows[0] not in source.rows:
            target = unbound
    return source, target


def set_contacts(
    chain: Chain, sets: Partition, ligand: LigandStates
) -> dict[str, dict[str, float]]:
    """The residues that each set touches at equilibrium, leaving out the unbound state."""
    weights, found = chain.pi * (chain.labels != ligand.unbound_label), {}
    for k, name in enumerate(sets.names):
        if len(rows := np.flatnonzero((sets.assignment == k) & (weights > 0))):
            means = np.average(ligand.contacts[chain.labels[rows]], axis=0, weights=weights[rows])
            touched = np.argsort(-means, kind="stable")[: np.sum(means >= TOUCHING)]
            found[name] = {ligand.residues[column]: float(means[column]) for column in touched}
    return found

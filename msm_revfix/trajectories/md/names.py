"""Names of residues and atoms that tell them apart."""

from collections import Counter
from typing import Any


def residue_names(topology: Any) -> list[str]:
    """Such as "ALA2"; "B:ALA2" where another chain has an ALA2; "ALA2#41" if that is not enough.

    The number after # is the residue's index, `resid` in a selection.
    """
    residues = list(topology.residues)
    plain = [str(residue) for residue in residues]
    count = Counter(plain)
    chained = [
        name if count[name] == 1 or topology.n_chains == 1 else f"{_chain(residue.chain)}:{name}"
        for residue, name in zip(residues, plain, strict=True)
    ]
    count = Counter(chained)
    return [name if count[name] == 1 else f"{plain[k]}#{k}" for k, name in enumerate(chained)]


def _chain(chain: Any) -> str:
    return (chain.chain_id or "").strip() or str(chain.index)

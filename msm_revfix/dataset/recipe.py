"""How a dataset's runs were read, in plain values, so that further runs can be read alike."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, InputWarning, as_template
from msm_revfix.core.printing import listed, percent

# What messages about further runs call the first ones.
EARLIER = "the files that made the states"
# The share of new frames beyond the states' reach at which there is a warning. Of runs like those
# that made the states, under 0.001 lie there.
_FAR_SHARE = 0.005
# The most names that a message lists, to keep it readable.
_MOST_NAMED = 4


@dataclass(frozen=True)
class Recipe:
    """How the runs were read.

    Attributes:
        kind: "md", "features" or "states".
        join, skip: as in `Dataset.from_md`.
        details: what the reader of that kind needs to do the same again, as JSON can hold it.
    """

    kind: str
    join: bool
    skip: int
    details: dict[str, Any] = field(default_factory=dict)


def require_same(what: str, earlier: list[str], new: list[str], file: str) -> None:
    """Refuse new runs whose features, or the atoms behind those, have other names."""
    if new == earlier:
        return
    old_names, new_names = set(earlier), set(new)
    differences = {
        "lacks": [name for name in earlier if name not in new_names],
        "has in addition": [name for name in new if name not in old_names],
    }
    parts = [f"{verb} {listed(names, _MOST_NAMED)}" for verb, names in differences.items() if names]
    raise InputError(
        f"{file} does not have the {what} of {EARLIER}: it "
        f"{', and '.join(parts) or 'has them in another order or number'}. Give runs of the same "
        "system, or make new states from all the runs.",
        file=file,
    )


def far_warnings(sources: list[str], dtrajs: list[np.ndarray], n_far: list[int]) -> list[Warning]:
    """A warning if many frames are unlike those that made the states. `n_far` is by run."""
    lengths = np.array(list(map(len, dtrajs)))
    share = sum(n_far) / lengths.sum()
    if share <= _FAR_SHARE:
        return []
    shares = n_far / np.maximum(lengths, 1)
    worst = np.argsort(-shares, kind="stable")[: np.sum(shares > _FAR_SHARE)]
    text = (
        f"{percent(share)} of the new frames lie far from the centre of every state, most of all "
        f"in {listed([f'{sources[k]} ({percent(shares[k])})' for k in worst], 3)}. They were given "
        "the nearest state all the same, so a new conformation may be lost. Check their units and "
        "atoms, or make new states from all the runs."
    )
    return [InputWarning(as_template(text), share=share, files=tuple(sources[k] for k in worst))]

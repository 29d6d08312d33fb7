"""What the steps of a fit pass on: the connected sets of the counts, and a chain on each."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csr_array, diags_array

from msm_revfix.chains.classes import connected_sets
from msm_revfix.chains.counting import SparseCounts
from msm_revfix.chains.frames import Frames
from msm_revfix.chains.stationary import stationary_blocks
from msm_revfix.linalg.matrices import (
    block,
    block_bounds,
    block_diagonal,
    keep_entries,
    normalise_rows,
    row_sums,
    scale_rows,
)
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.delay.ladder import DelayLadder
from msm_revfix.msm.delay.pencil import TwoLagEstimate
from msm_revfix.msm.delay.record import DelayCorrection
from msm_revfix.msm.modes import Modes
from msm_revfix.msm.settings import Settings
from msm_revfix.nearest.pairs import Pairs
from msm_revfix.runtime.messages import InputError, option


@dataclass(frozen=True, eq=False)
class ConnectedSets:
    """Largest first. Set `k` is the positions `bounds[k]` to `bounds[k + 1]` of the rest."""

    tally: SparseCounts
    states: np.ndarray  # rows of the tally
    bounds: np.ndarray
    counts: csr_array  # block-diagonal
    support: str
    prescribed: np.ndarray | None  # pi, summing to 1 within each set
    frames: Frames | None = None

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def span(self, k: int) -> slice:
        return slice(int(self.bounds[k]), int(self.bounds[k + 1]))

    def block(self, matrix: csr_array, k: int) -> csr_array:
        return block(matrix, self.span(k).start, self.span(k).stop)

    def members(self, k: int) -> np.ndarray:
        return self.states[self.span(k)]

    def labels(self, k: int) -> np.ndarray:
        return self.tally.labels[self.members(k)]

    @cached_property
    def shares(self) -> np.ndarray:
        """Of the assigned frames, those in each set."""
        visits = self.tally.visits
        return np.add.reduceat(visits[self.states], self.bounds[:-1]) / visits.sum()

    @cached_property
    def stationary(self) -> tuple[np.ndarray, bool]:
        """The prescribed `pi` or that of the counts, and whether its accuracy is verified."""
        if self.prescribed is not None:
            return self.prescribed, True
        guess = row_sums(self.counts)
        return stationary_blocks(normalise_rows(self.counts), self.bounds, guess=guess)

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs.named(self.support, self.counts, self.bounds)


def connect(counts: Counts, settings: Settings) -> ConnectedSets:
    """Every connected set that holds a count."""
    tally, pi = counts.tally, settings.pi
    if tally.pairs.nnz == 0:
        raise InputError(
            f"There are no counts: no two assigned frames lie {counts.lagtime} apart. Use a "
            f"shorter {option('lagtime')}, or assign more frames."
        )
    if pi is not None:
        _check_constraint(pi, tally)
    sets = _components(tally, settings)
    states, bounds = np.concatenate(sets), block_bounds(sets)
    if pi is not None:
        pi = pi[tally.labels[states]]
        pi /= np.repeat(np.add.reduceat(pi, bounds[:-1]), np.diff(bounds))
    inner = block_diagonal(tally.pairs, sets)
    return ConnectedSets(tally, states, bounds, inner, settings.support, pi, counts.frames)


def _components(tally: SparseCounts, settings: Settings) -> list[np.ndarray]:
    pairs, threshold = tally.pairs, settings.connectivity_threshold
    threshold = 1 / tally.n_labels if threshold == "1/n" else threshold
    graph = keep_entries(pairs, pairs.data >= threshold) if threshold else pairs
    # As in deeptime, a prescribed pi makes a link in one direction enough.
    sets = connected_sets(graph, directed=settings.pi is None, mass=row_sums(pairs))
    if len(sets[-1]) == 1:
        stays = pairs.diagonal() > 0
        sets = [states for states in sets if len(states) > 1 or stays[states[0]]]
    if not sets:
        raise InputError(
            "No state is ever returned to, so there is no connected set. Use longer "
            f"trajectories, fewer states or a lower {option('connectivity_threshold')}."
        )
    return sets


def _check_constraint(pi: np.ndarray, tally: SparseCounts) -> None:
    name = "stationary_distribution_constraint"
    fault = partial(InputError, argument=name, value=pi)
    if len(pi) != tally.n_labels:
        raise fault(
            f"{option(name)} has {len(pi)} entries, but the labels run from 0 to "
            f"{tally.n_labels - 1}. Give one probability for each of these {tally.n_labels} labels."
        )
    counted = np.diff(tally.pairs.indptr) > 0
    counted[tally.pairs.indices] = True
    labels = tally.labels[counted]
    if pi[labels].min() == 0:
        raise fault(
            f"{option(name)} is zero for label {labels[pi[labels].argmin()]}, "
            "which was visited. Give it a positive probability, or label its frames -1."
        )


def observed_chain(counts: csr_array, pi: np.ndarray) -> csr_array:
    """The row-normalised counts `A`.

    Under a prescribed `pi` a state may have been entered and never left. Its row is then what
    detailed balance implies from the way in.
    """
    chain = normalise_rows(counts)
    never_left = np.diff(counts.indptr) == 0
    if not never_left.any():
        return chain
    implied = scale_rows(scale_rows(chain, pi).T.tocsr(), never_left / pi)
    total = row_sums(implied)
    stay = diags_array(never_left * np.maximum(1 - total, 0))
    return csr_array(chain + scale_rows(implied, 1 / np.maximum(total, 1)) + stay)


@dataclass(frozen=True, eq=False)
class Fit:
    """A block-diagonal matrix over `sets`, with one entry a set in each diagnostic.

    `settings.weights` is the norm that was used, and `settings.delay` the delay.
    """

    sets: ConnectedSets
    settings: Settings
    matrix: csr_array
    pi: np.ndarray
    diagnostics: dict[str, np.ndarray]
    warnings: list[Warning] = field(default_factory=list)
    corrections: list[DelayCorrection] = field(default_factory=list)
    two_lag: TwoLagEstimate | None = None  # of the largest set, as far as it was applied
    uncorrected: "Fit | None" = None
    chains: dict[int, Modes] = field(default_factory=dict)
    ladders: dict[int, DelayLadder] = field(default_factory=dict)  # by set, to be measured once
    full_data_estimates: dict[int, TwoLagEstimate] = field(default_factory=dict)  # see `WarmStart`

    @property
    def labels(self) -> np.ndarray:
        """Those of the largest set."""
        return self.sets.labels(0)

    @property
    def plain(self) -> "Fit":
        """The fit before any delay correction."""
        return self.uncorrected or self

    def chain(self, k: int = 0, start: np.ndarray | None = None) -> Modes:
        """The chain of set `k`. `start` serves only the first call."""
        if k not in self.chains:
            self.chains[k] = Modes(
                self.sets.block(self.matrix, k), self.pi[self.sets.span(k)], start
            )
        return self.chains[k]

    def warned(self, warnings: list[Warning]) -> Self:
        return replace(self, warnings=[*self.warnings, *warnings])


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The slow eigenvectors of a similar chain, such as that of another lag or of all the data.

    For a resample, `full_data_estimates` has what all the data gave at each delay. That settles
    which processes the resample corrects.
    """

    labels: np.ndarray
    vectors: np.ndarray | None
    full_data_estimates: dict[int, TwoLagEstimate] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit) -> "WarmStart":
        return cls(fit.labels, fit.plain.chain().vectors)

    def on(self, labels: np.ndarray) -> np.ndarray | None:
        """The vectors on another set's `labels`, unless the two have little in common."""
        rows = np.minimum(self.labels.searchsorted(labels), len(self.labels) - 1)
        shared = self.labels[rows] == labels
        if self.vectors is None or shared.mean() < 0.5 or self.vectors.shape[1] > shared.sum():
            return None
        vectors = self.vectors[rows] * shared[:, None]
        vectors[:, 0] = 1
        return vectors

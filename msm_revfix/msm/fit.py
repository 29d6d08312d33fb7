"""From counts to a reversible chain on each of their connected sets.

`connect` finds the sets, and `solve` fits them by either objective. The `Fit` that results is what
the later steps pass on: the check of the kinetics, the delay correction and the validation.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.core.chains.classes import connected_sets
from msm_revfix.core.chains.counting import SparseCounts
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.chains.stationary import UNSURE, stationary_blocks
from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import (
    block,
    block_bounds,
    block_diagonal,
    keep_entries,
    normalise_rows,
    row_sums,
    with_data,
)
from msm_revfix.core.messages import InputError, option
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.delay.choice import DelayChoice
from msm_revfix.msm.delay.record import DelayCorrection
from msm_revfix.msm.delay.two_lags import TwoLagEstimate
from msm_revfix.msm.mle_solver import maximise_likelihood
from msm_revfix.msm.settings import Settings
from msm_revfix.nearest.blocks import BlockSolution
from msm_revfix.nearest.pairs import Pairs, PairValues, row_range
from msm_revfix.nearest.precise import Batch, Exact, as_decimals, state_sums
from msm_revfix.nearest.result import unconverged_message

# What the solver of either objective reports, with one entry for each connected set.
_SOLVER_DIAGNOSTICS = ("converged", "n_iter", "error_bound")


@dataclass(frozen=True, eq=False)
class ConnectedSets:
    """The connected sets of some counts, laid end to end with the largest first.

    Attributes:
        tally: the counts of all the visited labels.
        states: the rows of `tally` that are in a connected set, one set after another.
        bounds: set `k` runs from `bounds[k]` to `bounds[k + 1]` in `states` and in `counts`.
        counts: the counts within each set, as a block-diagonal matrix.
        prescribed: a prescribed `pi`, scaled to sum to 1 within each set.
    """

    tally: SparseCounts
    states: np.ndarray
    bounds: np.ndarray
    counts: csr_array
    support: str
    prescribed: np.ndarray | None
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
        """The share of the assigned frames that lies in each set."""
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
    tally = counts.tally
    pi = settings.pi
    if tally.pairs.nnz == 0:
        raise InputError(
            f"There are no counts: no two assigned frames lie {counts.lagtime} apart. Use a "
            f"shorter {option('lagtime')}, or assign more frames."
        )
    if pi is not None:
        _check_constraint(pi, tally)
    sets = _components(tally, settings)
    states = np.concatenate(sets)
    bounds = block_bounds(sets)
    if pi is not None:
        pi = pi[tally.labels[states]]
        pi /= np.repeat(np.add.reduceat(pi, bounds[:-1]), np.diff(bounds))
    inner = block_diagonal(tally.pairs, sets)
    return ConnectedSets(tally, states, bounds, inner, settings.support, pi, counts.frames)


def _components(tally: SparseCounts, settings: Settings) -> list[np.ndarray]:
    """The states of each connected set, leaving out lone states that are never returned to."""
    pairs = tally.pairs
    threshold = settings.connectivity_threshold
    if threshold == "1/n":
        threshold = 1 / tally.n_labels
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
    """A prescribed `pi` needs an entry for each label, and a positive one for each with a count."""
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
    pairs = Pairs.observed(chain)
    return pairs.matrix(*_with_implied_rows(pairs, pairs.values(chain), pi, never_left))


@dataclass(frozen=True, eq=False)
class Fit:
    """A reversible chain on each of the connected `sets`, as one block-diagonal matrix.

    Attributes:
        settings: those that were used, with "auto" weights and an "auto" delay resolved.
        diagnostics: the fields of `NearestResult`, each with one entry for each connected set.
        corrections: with a delay, the record of each connected set.
        two_lag: the delay's estimate for the largest connected set, as far as it was applied.
        uncorrected: with a delay, the fit before the correction.
        chains, delay_choices: those that have been computed so far, by connected set.
        full_data: in a bootstrap resample, the estimate from all the data; see `WarmStart`.
    """

    sets: ConnectedSets
    settings: Settings
    matrix: csr_array
    pi: np.ndarray
    diagnostics: dict[str, np.ndarray]
    warnings: list[Warning] = field(default_factory=list)
    corrections: list[DelayCorrection] = field(default_factory=list)
    two_lag: TwoLagEstimate | None = None
    uncorrected: "Fit | None" = None
    chains: dict[int, Chain] = field(default_factory=dict)
    delay_choices: dict[int, DelayChoice] = field(default_factory=dict)
    full_data: TwoLagEstimate | None = None

    @property
    def labels(self) -> np.ndarray:
        """The labels of the largest connected set."""
        return self.sets.labels(0)

    @property
    def plain(self) -> "Fit":
        """The fit before any delay correction."""
        return self.uncorrected or self

    def chain(self, k: int = 0, start: np.ndarray | None = None) -> Chain:
        """The chain of connected set `k`. The first call may give a guess at its eigenvectors."""
        if k not in self.chains:
            self.chains[k] = Chain(
                self.sets.block(self.matrix, k),
                self.pi[self.sets.span(k)],
                self.sets.labels(k),
                self.settings.lagtime,
                start=start,
            )
        return self.chains[k]

    def warned(self, warnings: list[Warning]) -> Self:
        return replace(self, warnings=[*self.warnings, *warnings])


# Fits before any delay, of one set of frames and settings, by the lag and the weights.
KnownFits = dict[tuple[int, str | None], Fit]


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The slow eigenvectors of a similar chain, such as that of another lag or of all the data.

    For a resample, `full_data` is what all the data gave at the delay. That settles which
    processes the resample corrects.
    """

    labels: np.ndarray
    vectors: np.ndarray | None
    full_data: TwoLagEstimate | None = None

    @classmethod
    def of(cls, fit: Fit) -> "WarmStart":
        return cls(fit.labels, fit.plain.chain().vectors)

    def _rows(self, labels: np.ndarray) -> np.ndarray:
        """The row of each label, or that of a neighbouring label where this chain lacks it."""
        return np.minimum(self.labels.searchsorted(labels), len(self.labels) - 1)

    def estimate_on(self, labels: np.ndarray) -> TwoLagEstimate | None:
        """`full_data`, with its basis on the `labels` of another chain."""
        if self.full_data is None:
            return None
        return replace(self.full_data, basis=self.full_data.basis[self._rows(labels)])

    def on(self, labels: np.ndarray) -> np.ndarray | None:
        """The vectors on the `labels` of another chain, unless the two have little in common."""
        rows = self._rows(labels)
        shared = self.labels[rows] == labels
        if self.vectors is None or shared.mean() < 0.5 or self.vectors.shape[1] > shared.sum():
            return None
        vectors = self.vectors[rows] * shared[:, None]
        vectors[:, 0] = 1
        return vectors


def solve(sets: ConnectedSets, settings: Settings) -> Fit:
    """Fit each connected set.

    With `weights="auto"` this gives the unweighted optimum, whose kinetics are checked later.
    """
    is_likelihood = settings.objective == "likelihood"
    if is_likelihood or settings.weights == "auto":
        settings = replace(settings, weights=None)
    fit = _maximum_likelihood(sets, settings) if is_likelihood else _nearest(sets, settings)
    converged, n_iter, error_bound = (fit.diagnostics[name] for name in _SOLVER_DIAGNOSTICS)
    if converged.all():
        return fit
    return fit.warned([ConvergenceWarning(unconverged_message(n_iter.max(), error_bound.max()))])


def _nearest(sets: ConnectedSets, settings: Settings) -> Fit:
    pairs = sets.pairs
    pi, verified = sets.stationary
    weights = source = None
    if settings.weights:
        weights = _count_weights(sets, pi)
        source = partial(_exact, sets, pi)
    values = pairs.values(observed_chain(sets.counts, pi))
    whole = Batch(pairs, values, pi, sets.bounds, weights, source)
    solution = BlockSolution(whole, settings.solver, normalised=True)
    diagnostics = {name: getattr(solution, name) for name in _SOLVER_DIAGNOSTICS}
    diagnostics |= _distances(*solution.norms()) | {"n_pieces": solution.pieces()}
    warnings: list[Warning] = [] if verified else [ConvergenceWarning(UNSURE)]
    return Fit(sets, settings, solution.matrix(), pi, diagnostics, warnings)


def _maximum_likelihood(sets: ConnectedSets, settings: Settings) -> Fit:
    solver = settings.solver
    solution = maximise_likelihood(
        sets.counts, sets.bounds, sets.prescribed, solver.tol, solver.max_iter
    )
    diagnostics = {name: getattr(solution, name) for name in _SOLVER_DIAGNOSTICS}
    diagnostics |= distances(sets, solution.matrix, solution.pi)
    diagnostics["n_pieces"] = np.ones(len(sets), dtype=int)  # no counted transition is zeroed
    return Fit(sets, settings, solution.matrix, solution.pi, diagnostics)


def distances(sets: ConnectedSets, matrix: csr_array, pi: np.ndarray) -> dict[str, np.ndarray]:
    """The diagnostics of how far each set's `matrix` lies from its row-normalised counts."""

    def norms(of: csr_array) -> np.ndarray:
        return np.sqrt(np.add.reduceat(row_sums(with_data(of, of.data**2)), sets.bounds[:-1]))

    observed = observed_chain(sets.counts, pi)
    return _distances(norms(matrix - observed), norms(observed))


def _distances(distance: np.ndarray, size: np.ndarray) -> dict[str, np.ndarray]:
    return {"distance": distance, "relative_distance": distance / size}


def _count_weights(sets: ConnectedSets, pi: np.ndarray) -> PairValues:
    """The inverse-variance weights `w_ij = c_i pi_i / F_ij`, where `c` is the counts' row sums.

    The variance of `A_ij` is taken from the pooled flux `F_ij = (C_ij + C_ji) / (c_i / pi_i + c_j /
    pi_j)`. A pair or a row that was never counted is given the smallest positive count of its
    connected set.
    """
    pairs = sets.pairs
    counts = sets.counts
    smallest = np.minimum.reduceat(counts.data, counts.indptr[sets.bounds[:-1]])
    smallest = np.repeat(smallest.astype(np.float64), np.diff(sets.bounds))
    totals = np.maximum(_totals(counts.indptr, counts.data), smallest)
    weights = pairs.values(counts)
    _weigh(pairs.indptr, pairs.j, pi, totals, smallest, *weights)
    return weights


def _weigh_counts(
    indptr: np.ndarray,
    j: np.ndarray,
    pi: np.ndarray,
    totals: np.ndarray,
    smallest: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
) -> None:
    """Overwrite the counts in `forward` and `backward` with their weights.

    It runs as it is on decimals, and compiled as `_weigh` on floats.
    """
    for i in range(len(pi)):
        c_i = totals[i]
        forward[indptr[i]] = c_i * (c_i / max(forward[indptr[i]], smallest[i]))
        for pair in range(np.uint64(indptr[i] + 1), np.uint64(indptr[i + 1])):
            other = np.uint32(j[pair])
            c_j = totals[other]
            ratio = pi[i] / pi[other]
            pooled = max(forward[pair] + backward[pair], smallest[i])
            forward[pair] = c_i * ((c_i + c_j * ratio) / pooled)
            backward[pair] = c_j * ((c_j + c_i / ratio) / pooled)


_weigh = compiled(error_model="numpy")(_weigh_counts)


@compiled()
def _totals(indptr: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Row sums with the rounding of each addition put back, by Knuth's two-sum."""
    totals = np.empty(len(indptr) - 1)
    for i in range(len(totals)):
        total = lost = 0.0
        for entry in row_range(indptr, i):
            new = total + data[entry]
            added = new - total
            lost += (total - (new - added)) + (data[entry] - added)
            total = new
        totals[i] = total + lost
    return totals


def _exact(sets: ConnectedSets, pi: np.ndarray, start: int, stop: int) -> Exact:
    """The observed chain and the weights of one block, as decimals."""
    pairs, _ = sets.pairs.block(start, stop)
    counts = block(sets.counts, start, stop)
    pi = as_decimals(pi[start:stop])
    smallest = as_decimals(counts.data.astype(np.float64)).min()
    forward, backward = map(as_decimals, pairs.values(counts))
    totals = state_sums(pairs, forward, backward).clip(smallest)
    chain = pairs.divide_rows(forward, backward, totals)
    _weigh_counts(pairs.indptr, pairs.j, pi, totals, np.full(pairs.n, smallest), forward, backward)
    return _with_implied_rows(pairs, chain, pi, np.diff(counts.indptr) == 0), (forward, backward)


def _with_implied_rows(
    pairs: Pairs, chain: PairValues, pi: np.ndarray, never_left: np.ndarray
) -> PairValues:
    """Fill the rows of states that are never left from detailed balance, in floats or decimals.

    Such a row is scaled down if it sums to more than 1, and otherwise the diagonal takes the rest.
    """
    if not never_left.any():
        return chain
    ratio = pairs.at_rows(pi) / pairs.at_columns(pi)
    forward = np.where(pairs.at_rows(never_left), chain[1] / ratio, chain[0])
    backward = np.where(pairs.at_columns(never_left), chain[0] * ratio, chain[1])
    totals = state_sums(pairs, forward, backward)
    divisors = np.where(never_left & (totals > 1), totals, 1)
    forward[pairs.diagonal[never_left]] = (1 - totals / divisors)[never_left]
    return pairs.divide_rows(forward, backward, divisors)

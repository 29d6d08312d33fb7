"""Linear systems in the Laplacian of a network of conductances, accurate across high barriers.

Small systems are solved by elimination, and large ones by conjugate gradients with iterative
refinement. A small residual `r` proves nothing across a high barrier. But `L^-1` has no negative
entry, so any `u` with `L u >= |r|` bounds the error entry by entry. A rough second solve finds one.
"""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.elimination import EliminationPlan, plan_elimination
from msm_revfix.core.linalg.matrices import CsrParts, Matrix, as_csr, csr_parts, row_sums
from msm_revfix.core.linalg.multigrid import Factor, approximate_inverse
from msm_revfix.core.linalg.network import Network

_UNSURE = (
    "Passage times or committors could not be verified to a relative {:g}: iteration proved no "
    "such bound, and the chain is too large to eliminate. Those across high barriers may be "
    "wrong. Use fewer states."
)

# Up to this many states, dense elimination is quicker than any other method.
_SMALL = 400
# The rounding error of one operation, relative to its result.
_EPS = float(np.finfo(float).eps)
# The most steps of conjugate gradients for one solution, and the most rounds of refinement that
# they are spread over. They limit the time that is lost before elimination takes over.
_MOST_STEPS = 600
_ROUNDS = 12


class Laplacian:
    """Solves `sum_j c_ij (x_i - x_j) = b_i` on the free states, with `x = 0` on the grounded ones.

    The conductances `c` are symmetric and not negative; their diagonal is ignored. A piece of the
    network that holds no grounded state is grounded at its busiest one. Where `b` sums to zero
    over such a piece, that state's equation holds too.

    Attributes:
        floating: whether each state lies in such a piece.
    """

    def __init__(self, conductances: Matrix, grounded: np.ndarray | None = None) -> None:
        links = as_csr(conductances)
        self._free = np.ones(links.shape[0], dtype=bool)
        links = _links_among(links, self._free)[0]  # A stored zero must not connect two pieces.
        if grounded is not None:
            self._free[grounded] = False
        piece = connected_components(links, connection="strong")[1]
        self.floating = ~np.isin(piece, piece[~self._free])
        if self.floating.any():
            busiest = np.argsort(-row_sums(links), kind="stable")
            busiest = busiest[np.unique(piece[busiest], return_index=True)[1]]
            self._free[busiest[self.floating[busiest]]] = False
        self._network = Network(*_links_among(links, self._free), symmetric=True)
        self._factor: Factor | None = None
        self._n_columns = 0

    def solve(self, rhs: np.ndarray, tolerance: float = 1e-8) -> np.ndarray:
        """`x` for a vector `b`, or for each column of a matrix.

        Where `b` has one sign, each entry is right to the relative `tolerance`, however small it
        is. Otherwise the error is relative to the largest entry, as far as the rounding of `b`
        allows. If that cannot be proven for a very large network, a `ConvergenceWarning` says so.
        """
        return self._solve(rhs, tolerance, proven_solution)

    def estimate(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """`x` to about `tolerance` in the energy norm, unverified: enough for a Newton step."""
        return self._solve(rhs, tolerance, estimated_solution)

    def _solve(self, rhs: np.ndarray, tolerance: float, iterate: Callable) -> np.ndarray:
        result = np.zeros(rhs.shape)
        inner = rhs[self._free].astype(float, copy=False)
        if inner.any():
            columns = inner.reshape(len(inner), -1)
            result[self._free] = self._columns(columns, tolerance, iterate).reshape(inner.shape)
        return result

    def _columns(self, rhs: np.ndarray, tolerance: float, iterate: Callable) -> np.ndarray:
        """Solve for each column on the free states, by elimination or else by `iterate`."""
        self._n_columns += rhs.shape[1]
        self._factor = self._factor or self._cheap_factor()
        if self._factor:
            return self._factor(rhs)
        result = np.empty(rhs.shape)
        sure = True
        for k, column in enumerate(rhs.T):
            with np.errstate(all="ignore"):
                result[:, k], done = iterate(self._network, self._inverse, column, tolerance)
            if not done and self._plan.affordable:
                self._factor = Factor(self._network, self._plan)
                return self._factor(rhs)
            sure = sure and done
        if not sure:
            warnings.warn(_UNSURE.format(tolerance), ConvergenceWarning, stacklevel=2)
        return result

    def _cheap_factor(self) -> Factor | None:
        """The exact factor, once it costs less than iterating on all the columns so far."""
        n = len(self._network)
        entries = self._network.links.nnz
        if n <= _SMALL:
            return Factor(self._network)
        saved = (self._n_columns - 2) * (600 * entries + 30_000 * n)  # in multiplications
        if saved > 0 and self._plan.work < saved and self._plan.storage < max(10 * entries, 1e7):
            return Factor(self._network, self._plan)
        return None

    @cached_property
    def _plan(self) -> EliminationPlan:
        return plan_elimination(self._network.links)

    @cached_property
    def _inverse(self) -> Callable:
        return approximate_inverse(self._network)


def _links_among(links: csr_array, free: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """The positive links between different `free` states, and each one's link to the ground.

    The ground stands for all the states that are not free.
    """
    place = np.where(free, np.cumsum(free, dtype=np.int32) - 1, -1)
    *parts, ground = _select(csr_parts(links), place)
    return csr_array(tuple(parts), shape=(len(ground), len(ground))), ground


@compiled()
def _select(links: CsrParts, place: np.ndarray) -> tuple:
    """The loop of `_links_among`. `place` has each state's new number, or -1 if it is not free."""
    indptr, columns, values = links
    starts = np.zeros(len(place) + 1, dtype=np.int32)
    ground = np.zeros(len(place))
    others = np.empty(len(values), dtype=np.int32)
    kept = np.empty(len(values))
    size = 0
    n = 0
    for state in range(len(place)):
        if place[state] < 0:
            continue
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            other = place[columns[entry]]
            if other < 0:
                ground[n] += values[entry]
            elif other != n and values[entry] > 0:
                others[size] = other
                kept[size] = values[entry]
                size += 1
        n += 1
        starts[n] = size
    return kept[:size], others[:size], starts[: n + 1], ground[:n]


class _RefinedSolution:
    """`L^-1 rhs` as a sum of corrections, with the residual of their unrounded sum.

    Behind a barrier `x` is large and nearly constant, and one rounding would drown its slope.
    """

    def __init__(self, network: Network, inverse: Callable, rhs: np.ndarray) -> None:
        self._network = network
        self._inverse = inverse
        self._steps_left = _MOST_STEPS
        self._terms = (np.diff(network.links.indptr) + 6) * _EPS
        self._residual = rhs.copy()
        self._rounding = np.zeros(len(rhs))
        self.x = np.zeros(len(rhs))

    @property
    def misfit(self) -> np.ndarray:
        """The most that the true residual can be."""
        return np.abs(self._residual) + self._rounding

    def improve(self, enough: Callable) -> bool:
        """Add one correction, and return whether it became good enough.

        The iteration stops once `enough(residual, share of the error that is left)` is true.
        """
        if not self._residual.any():
            return True
        step, reached = self._conjugate_gradients(enough)
        self.x += step
        self._residual -= self._network.apply(step)
        self._rounding += self._terms * self._network.traffic(step) + _EPS * np.abs(self._residual)
        return reached

    def _conjugate_gradients(self, enough: Callable) -> tuple[np.ndarray, bool]:
        size = np.abs(self._residual).max()
        x, direction = np.zeros((2, len(self.x)))
        residual = self._residual / size
        first = 0.0
        last = np.inf
        while self._steps_left:
            self._steps_left -= 1
            preconditioned = self._inverse(residual)
            energy = residual @ preconditioned
            first = first or energy
            if energy == 0 or enough(residual * size, np.sqrt(abs(energy / first))):
                return x * size, True
            direction = preconditioned + energy / last * direction
            image = self._network.apply(direction)
            curvature = direction @ image
            last = energy
            if not (0 < curvature < np.inf and energy > 0):  # rounding has taken over
                break
            x += energy / curvature * direction
            residual -= energy / curvature * image
        return x * size, False


def estimated_solution(
    network: Network, inverse: Callable, rhs: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """`L^-1 rhs`, and whether its error in the energy norm seems to be within `tolerance`."""
    solution = _RefinedSolution(network, inverse, rhs)
    return solution.x, solution.improve(_left_at_most(tolerance))


def proven_solution(
    network: Network, inverse: Callable, rhs: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """`L^-1 rhs`, and whether it is proven to the `tolerance` of `Laplacian.solve`."""
    solution = _RefinedSolution(network, inverse, rhs)
    one_sign = rhs.min() >= 0 or rhs.max() <= 0
    aim = tolerance * 1e-4
    for _ in range(_ROUNDS):
        solution.improve(_left_at_most(aim))
        sizes = np.abs(solution.x)
        allowed = tolerance * (sizes if one_sign else sizes.max())
        load = _smoothed(network, solution.misfit + 1e-24 * network.diagonal * allowed)
        # The preconditioner forecasts the bound cheaply. Only a good forecast is worth a proof.
        excess = np.max(np.abs(inverse(load)) / np.maximum(allowed, 1e-300))
        if excess < 1 and np.all(_upper_bound(network, inverse, load) <= allowed):
            return solution.x, True
        aim = np.clip(1e-2 / excess, 1e-12, 1e-3)
    return solution.x, False


def _left_at_most(share: float) -> Callable:
    return lambda _, left: left <= share


def _smoothed(network: Network, load: np.ndarray) -> np.ndarray:
    """Spread a right-hand side to the neighbours of each state.

    The result is nowhere smaller and has no isolated tiny entries, so `_upper_bound` is found
    sooner.
    """
    for _ in range(2):
        load = load + network.links @ (load / network.diagonal)
    return load


def _upper_bound(network: Network, inverse: Callable, load: np.ndarray) -> np.ndarray:
    """A `u` with `L u >= load`; infinite if none was found."""
    bound = _RefinedSolution(network, inverse, 2 * load)
    for _ in range(_ROUNDS):
        bound.improve(lambda residual, _: np.all(np.abs(residual) <= load / 2))
        if np.all(bound.misfit <= load):
            return bound.x
    return np.full(len(load), np.inf)

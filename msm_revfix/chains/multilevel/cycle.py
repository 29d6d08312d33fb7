"""The multilevel cycle: relaxation carries an error a few links, and the lumps carry it far."""

from collections.abc import Callable

import numpy as np

from msm_revfix.chains.multilevel.direct import Factor, small_inverse
from msm_revfix.chains.multilevel.lumping import lumped
from msm_revfix.chains.multilevel.network import Network
from msm_revfix.chains.stationary.elimination import plan_elimination
from msm_revfix.runtime.compiled import compiled

_COARSEST = 200
_STRETCH = 1.7  # steps between lumps overstate the energy of a smooth error, and so undercorrect


def approximate_inverse(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """A linear map near `L^-1`, positive definite if `L` is symmetric.

    A network without any ground gets one at its coarsest level, which picks one of the solutions.
    """
    if len(network) <= _COARSEST:
        return small_inverse(_grounded(network))
    if network.links.nnz < 4.5 * len(network):  # a line lumps badly, and is quick to eliminate
        plan = plan_elimination(network.links)
        if plan.work < 1000 * len(network):
            return Factor(_grounded(network), plan)
    return _Cycle(network)


def _grounded(network: Network) -> Network:
    if network.ground.any():
        return network
    ground = np.zeros(len(network))
    ground[network.diagonal.argmax()] = network.diagonal.max() or 1
    return Network(network.links, ground, symmetric=network.symmetric)


class _Cycle:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._x: np.ndarray = np.empty(0)  # kept between calls, as fresh memory is slow
        self._lump, self._coarse = lumped(network)
        self._below = approximate_inverse(self._coarse)
        exact = not isinstance(self._below, _Cycle)
        # A second visit keeps the quality from falling with each level, and is cheap if few remain.
        self._twice = not exact and 2.5 * self._coarse.links.nnz < network.links.nnz
        # One visit may overshoot already, and a total past 2 would make the map indefinite.
        self._stretch = _STRETCH if exact or self._twice else 1.0

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        if self._x.shape != rhs.shape:
            self._x = np.empty(rhs.shape)
        x, work = self._x, np.empty(rhs.shape)
        self._network.relax_forward(rhs, x, work)
        coarse_rhs = np.zeros((len(self._coarse), *rhs.shape[1:]))
        _collect(self._lump, _columns(work), _columns(coarse_rhs))
        correction = self._below(coarse_rhs)
        if self._twice:
            correction += self._below(coarse_rhs - self._coarse.apply(correction))
        x += np.take(self._stretch * correction, self._lump, axis=0, out=work, mode="clip")
        self._network.relax_backward(rhs, x, out=work)
        return work


def _columns(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), -1)


@compiled()
def _collect(lump: np.ndarray, fine: np.ndarray, coarse: np.ndarray) -> None:
    for state in range(len(lump)):
        for k in range(fine.shape[1]):
            coarse[lump[state], k] += fine[state, k]

"""A slow process that is not among the leading eigenvectors of a short lag.

Mislabelled frames can make a slow process look faster than many clean ones. At a long lag those
have died out and it has not, so it is the leading eigenvector there.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.frames import Frames
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.delay.adjustment import FAR_ACCURACY, Fluxes, Terms
from msm_revfix.msm.delay.pencil import N_GROUPS

# The long lag, over the slowest known timescale and over the runs' length.
_LAG, _OF_A_RUN = 2.5, 0.4
_STARTS = 200_000
_CLEAR = 4  # standard errors of the held-out autocorrelation
_POWER_STEPS = 12
_MOST_HALVINGS = 15


def hidden_mode(
    frames: Frames, states: np.ndarray, pi: np.ndarray, known: np.ndarray, timescale: float
) -> np.ndarray | None:
    """A function of the `states` that outlasts `known`, the slowest that was found, if any does.

    It is found in every second group of frames, and must show in the others.
    """
    lag = int(max(min(_LAG * timescale, _OF_A_RUN * frames.typical_length), 1))
    starts = np.arange(0, len(frames) - lag, max(len(frames) // _STARTS, 1))
    starts = starts[starts + lag < frames.run_cuts[frames.run_cuts.searchsorted(starts, "right")]]
    rows = np.full(len(frames.labels) + 1, -1)
    rows[states] = np.arange(len(states))
    i, j = rows[frames.states[starts]], rows[frames.states[starts + lag]]
    inside = (i >= 0) & (j >= 0)
    i, j, group = i[inside], j[inside], starts[inside] * N_GROUPS // len(frames)
    halves = [group % 2 == 0, group % 2 == 1]
    if not all(map(np.any, halves)):
        return None
    found = [_leading(i[half], j[half], known) for half in halves]
    first, later = (np.where(halves[1], found[0][end], found[1][end]) for end in (i, j))
    products = np.bincount(group, (first - first.mean()) * (later - later.mean()), N_GROUPS)
    own = np.mean((known[i] - known[i].mean()) * known[j]) / max(known[i].var(), 1e-300)
    if products.sum() <= max(
        _CLEAR * products.std() * np.sqrt(N_GROUPS), own * len(i) * first.var()
    ):
        return None
    mode = _leading(i, j, known)
    mode -= pi @ mode
    return mode / np.sqrt(pi @ mode**2)


def _leading(i: np.ndarray, j: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The function that is most correlated from `i` to `j`, but for the constant and `known`."""
    n = len(known)
    pairs, visits = (
        csr_array((np.ones(len(i)), (i, j)), (n, n)),
        np.bincount(np.r_[i, j], minlength=n),
    )
    root = np.sqrt(visits + visits.mean() / 10)  # so that a state seen twice does not lead
    taken = np.linalg.qr(np.c_[np.ones(n), known] * (visits / root)[:, None])[0]
    spanned: list[np.ndarray] = []
    images, vector = [], np.cos(np.arange(n) ** 2.0)
    for _ in range(min(_POWER_STEPS, n - 2)):  # Lanczos's method
        basis = np.column_stack([taken, *spanned])
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if (size := np.linalg.norm(vector)) < 1e-12:
            break
        spanned.append(vector / size)
        scaled = spanned[-1] / root
        images.append(vector := (pairs @ scaled + pairs.T @ scaled) / root)
    if not spanned:
        return np.zeros(n)
    weights = np.linalg.eigh(np.array(spanned) @ np.array(images).T)[1][:, -1]
    return weights @ np.array(spanned) / root * np.sqrt(2 * len(i))


def uncovered(chain: Chain, mode: np.ndarray) -> Chain:
    """With the fluxes across `mode` halved until it is the slowest process, or nearly so."""
    fluxes, only = Fluxes.of(chain.matrix, chain.pi), np.zeros(1, int)
    terms = Terms(mode[None].copy(), only, only)
    for _ in range(_MOST_HALVINGS):
        if ((chain.pi * mode) @ chain.slow(2, FAR_ACCURACY)[1][:, 1]) ** 2 > 0.5:
            break
        gap = (chain.pi * mode) @ (mode - chain.matrix @ mode)
        fluxes = fluxes.scaled(terms, np.log(2) * gap / fluxes.response(terms)[0])
        chain = chain.moved(fluxes.matrix(), chain.pi)
    return chain

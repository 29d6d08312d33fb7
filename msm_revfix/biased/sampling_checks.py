"""Whether biased runs are long enough, and have settled."""

import numpy as np
from scipy import fft

from msm_revfix.biased.errors import Reweighting
from msm_revfix.biased.umbrellas import wrapped
from msm_revfix.core.messages import option
from msm_revfix.core.periodic import PeriodicEncoder
from msm_revfix.core.printing import listed

_FEW_INDEPENDENT = 10  # frames of one window, or of all PLUMED runs
_FEW_EFFECTIVE = 50
_DRIFT_BINS = 8


def inefficiency(frames: np.ndarray, periods: np.ndarray) -> float:
    """The frames that are worth one independent sample, by the slowest of the coordinates.

    It is twice the integral of the autocorrelation, up to where that first reaches zero.
    """
    series = PeriodicEncoder(periods).encode(frames).T
    n, slowest = len(frames), 1.0
    size = fft.next_fast_len(2 * n, real=True)
    for values in series[np.ptp(series, axis=1) > 0]:
        sums = fft.irfft(np.abs(fft.rfft(values - values.mean(), size)) ** 2, size)[:n]
        slowest = max(slowest, 2 * sums[: np.argmax(sums <= 0)].sum() / sums[0] - 1)
    return float(slowest)


def few_frames_warnings(
    reweighting: Reweighting, independent: np.ndarray, sources: list[str]
) -> list[str]:
    """`independent` has the length of each run over its inefficiency."""
    found, log_weights = [], reweighting.log_weights
    if reweighting.solution is None:
        effective = reweighting.n_effective_frames
        if effective < _FEW_EFFECTIVE:
            found.append(
                f"The weights rest on {effective:.3g} effective frames of {len(log_weights):,}, "
                f"too few for a result or its error bars. Check {option('bias_unit')} and the "
                "temperature, or run longer."
            )
        independent = np.full(len(sources), independent.sum())
    if len(few := np.flatnonzero(independent < _FEW_INDEPENDENT)):
        names = list(dict.fromkeys(sources[k] for k in few))
        found.append(
            f"{listed(names, 3)}: the coordinates change so slowly that there are as few as "
            f"{independent.min():.1f} independent frames. The error bars may be too narrow. Run "
            "longer."
        )
    return found


def drift_warnings(
    reweighting: Reweighting, frames: np.ndarray, names: list[str], periods: np.ndarray
) -> list[str]:
    """Whether the start of the runs gives another profile along any column than the rest does."""
    for name, period, values in zip(names, periods, frames.T, strict=True):
        values = wrapped(values, period) if values.min() < -period / 4 or not period else values
        edges = np.histogram_bin_edges(values, _DRIFT_BINS)
        bins = np.searchsorted(edges[1:-1], values)
        if found := reweighting.early_shift(bins, _DRIFT_BINS):
            place, shift = edges[found[0] : found[0] + 2].mean(), found[1]
            return [
                f"The runs had not settled at their start: without their first fifth, the free "
                f"energy around {name} = {place:.3g} changes by about {shift:+.1f} kT, which is "
                f"beyond its noise. Leave the start out with {option('discard')}, or run longer."
            ]
    return []

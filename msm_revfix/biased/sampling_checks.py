"""Whether biased runs are long enough, and have settled."""

from itertools import compress

import numpy as np
from scipy import fft

from msm_revfix.biased.reweighting import Reweighting
from msm_revfix.biased.umbrellas import wrapped
from msm_revfix.core.messages import option
from msm_revfix.core.periodic import PeriodicEncoder
from msm_revfix.core.printing import listed

# The fewest independent frames of one window, or of all PLUMED runs together. With fewer, the
# blocks are correlated and the error bars too narrow.
_FEW_INDEPENDENT = 10
# The fewest effective frames of PLUMED runs. With fewer, a handful of frames decide the result.
_FEW_EFFECTIVE = 50
# The bins of the profile that is tested for drift. They are few, so that each is well filled.
_DRIFT_BINS = 8


def inefficiency(frames: np.ndarray, periods: np.ndarray) -> float:
    """The statistical inefficiency of the slowest coordinate: frames per independent sample.

    It is twice the integral of the autocorrelation, up to where that first reaches zero.
    """
    series = PeriodicEncoder(periods).encode(frames).T
    n = len(frames)
    slowest = 1.0
    size = fft.next_fast_len(2 * n, real=True)
    for values in series[np.ptp(series, axis=1) > 0]:
        sums = fft.irfft(np.abs(fft.rfft(values - values.mean(), size)) ** 2, size)[:n]
        slowest = max(slowest, 2 * sums[: np.argmax(sums <= 0)].sum() / sums[0] - 1)
    return slowest


def few_frames_warnings(
    reweighting: Reweighting, independent: np.ndarray, sources: list[str]
) -> list[str]:
    """Warn of too few effective frames, or of too few `independent` ones in a run."""
    found = []
    if reweighting.solution is None:
        effective = reweighting.n_effective_frames
        if effective < _FEW_EFFECTIVE:
            found.append(
                f"The weights rest on {effective:.3g} effective frames of "
                f"{reweighting.lengths.sum():,}, too few for a result or its error bars. Check "
                f"{option('bias_unit')} and the temperature, or run longer."
            )
        independent = np.full(len(sources), independent.sum())
    names = list(dict.fromkeys(compress(sources, independent < _FEW_INDEPENDENT)))
    if names:
        found.append(
            f"{listed(names, 3)}: the coordinates change so slowly that there are as few as "
            f"{independent.min():.1f} independent frames. The error bars may be too narrow. Run "
            "longer."
        )
    return found


def drift_warnings(
    reweighting: Reweighting, frames: np.ndarray, names: list[str], periods: np.ndarray
) -> list[str]:
    """Warn if the start of the runs gives another profile than the rest, along any column."""
    for name, period, values in zip(names, periods, frames.T, strict=True):
        if values.min() < -period / 4:  # An angle that is given from 0 upwards stays so.
            values = wrapped(values, period)
        edges = np.histogram_bin_edges(values, _DRIFT_BINS)
        bins = np.searchsorted(edges[1:-1], values)
        if found := reweighting.early_shift(bins, _DRIFT_BINS):
            worst, shift = found
            place = edges[worst : worst + 2].mean()
            return [
                f"The runs had not settled at their start: without their first fifth, the free "
                f"energy around {name} = {place:.3g} changes by about {shift:+.1f} kT, which is "
                f"beyond its noise. Leave the start out with {option('discard')}, or run longer."
            ]
    return []

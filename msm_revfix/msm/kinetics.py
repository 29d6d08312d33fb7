"""Whether the nearest chain has kept the slow kinetics of the counts."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from msm_revfix.core.linalg.matrices import entry_rows, row_sums, scale_rows, with_data
from msm_revfix.core.messages import either, option
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.fit import ConnectedSets, Fit, WarmStart
from msm_revfix.msm.fit_warnings import KineticsWarning
from msm_revfix.msm.settings import Settings

# The accuracy asked of the eigensolver, which suffices to compare timescales to a few percent.
ROUGH = 1e-3
# `weights="auto"` turns to count weights if one of the `_N_CHECKED` slowest timescales moves by the
# share `_CHECKED_SHIFT`. It looks at each connected set with `_CHECKED_SHARE` of the frames. The
# test is strict, because failing it costs only a second fit.
_N_CHECKED = 3
_CHECKED_SHIFT = 0.05
_CHECKED_SHARE = 0.01
# A warning needs a larger shift of the slowest timescale, since the reference is noisy too.
_WARNED_SHIFT = 0.2


class KineticsCheck:
    """Compares fits with a reference chain that has the kinetics of the counts.

    For `weights="auto"` it follows several timescales of every sizeable connected set. Otherwise it
    follows only the slowest timescale of the largest.
    """

    def __init__(
        self, sets: ConnectedSets, settings: Settings, warm_start: WarmStart | None
    ) -> None:
        self._sets = sets
        self._lagtime = settings.lagtime
        self._warm_start = warm_start
        auto = settings.weights == "auto"
        self._n_modes = 1 + (_N_CHECKED if auto else 1)
        checked = (sets.shares >= _CHECKED_SHARE) & auto
        checked[0] = True
        self._checked = np.flatnonzero(checked & (np.diff(sets.bounds) > 1)).tolist()
        self._references: dict[int, Chain] = {}

    def is_moved(self, fit: Fit) -> bool:
        """Whether a connected set has fallen apart, or one of its slow timescales has moved."""
        return any(self._differs(fit, k, _CHECKED_SHIFT).any() for k in self._checked)

    def warnings(self, fit: Fit) -> list[Warning]:
        """Warn of the first connected set that falls apart, or whose slowest timescale is off."""
        for k in self._checked:
            if self._differs(fit, k, _WARNED_SHIFT)[0]:
                return [self._warning(fit, k)]
        return []

    def _differs(self, fit: Fit, k: int, shift: float) -> np.ndarray:
        """For each timescale of connected set `k`, whether it is off by more than `shift`."""
        if fit.diagnostics["n_pieces"][k] > 1:
            return np.array([True])
        found, expected = self._timescales(fit, k)
        # Processes faster than the lag are not resolved, so their differences mean nothing.
        resolved = np.maximum(found, expected) >= self._lagtime
        return resolved & ~np.isclose(found, expected, rtol=shift, atol=0)

    def _timescales(self, fit: Fit, k: int) -> np.ndarray:
        """Two rows: the slow timescales of the fit, and those of the reference."""
        expected, vectors = self._reference(k).slow(self._n_modes, ROUGH)
        found = np.ones(len(expected))
        if fit.diagnostics["n_pieces"][k] == 1:
            found = fit.chain(k, vectors).slow(self._n_modes, ROUGH)[0]
        return relaxation_times(np.array([found, expected])[:, 1:], self._lagtime)

    def _reference(self, k: int) -> Chain:
        if k not in self._references:
            sets = self._sets
            counts = sets.block(sets.counts, k)
            pi = sets.stationary[0][sets.span(k)]
            matrix = _symmetrised(counts, pi) if sets.prescribed is None else _pooled(counts, pi)
            start = self._warm_start.on(sets.labels(k)) if self._warm_start else None
            self._references[k] = Chain(matrix, pi, start=start)
        return self._references[k]

    def _warning(self, fit: Fit, k: int) -> Warning:
        found, expected = self._timescales(fit, k)
        n_pieces = int(fit.diagnostics["n_pieces"][k])
        template = f"In connected set {k}: " if k else ""
        if n_pieces > 1:
            template += f"The optimum falls apart into {n_pieces} disconnected pieces. "
        template += "The slowest timescale is {timescale:time}, against {expected:time} for "
        if self._sets.prescribed is None:
            template += "(A + A*)/2. "
        else:
            template += "the counts pooled under the prescribed pi. "
        return KineticsWarning(
            template + _advice(fit.settings),
            cause="timescale",
            connected_set=k,
            timescale=float(found[0]),
            expected=float(expected[0]),
            n_pieces=n_pieces,
        )


def _symmetrised(counts: csr_array, pi: np.ndarray) -> csr_array:
    """`(A + A*)/2`: the mean of the row-normalised counts and their time reversal."""
    flux = scale_rows(counts, pi / row_sums(counts))
    return scale_rows(flux + flux.T, 0.5 / pi)


def _pooled(counts: csr_array, pi: np.ndarray) -> csr_array:
    """Rates from the pooled flux `(C_ij + C_ji) / (c_i / pi_i + c_j / pi_j)`.

    `(A + A*)/2` is not stochastic unless `pi` is stationary for `A`. This flux is reversible for
    any `pi`, and tends to the true one wherever the trajectories were started.
    """
    both = counts + counts.T
    exposure = row_sums(counts) / pi
    flux = with_data(both, both.data / (exposure[entry_rows(both)] + exposure[both.indices]))
    rates = scale_rows(flux, 1 / pi)
    return csr_array(rates + diags_array(1 - row_sums(rates)))


def _advice(settings: Settings) -> str:
    weighted = option("weights", "counts")
    if settings.support == "full":
        remedy = option("support", "observed")
        if settings.weights is None:
            remedy += f", and {weighted} if the difference stays"
        return f"Full support invents jumps that were never seen: use {remedy}."
    if settings.weights is None:
        return f"The unweighted norm shifts rare transitions: use {weighted}."
    comparison = either("compare_with_mle", "the comparison with the MLE")
    return (
        f"Even with {weighted} the data do not settle it: sample the slow transition more, check "
        f"any prescribed pi, and look at {comparison}."
    )

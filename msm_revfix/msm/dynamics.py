"""deeptime's time evolution and its spectra of observables, for sparse models too."""

from math import ceil
from typing import Any

import numpy as np
from deeptime.markov.msm import MarkovStateModel

from msm_revfix.chains import spectra
from msm_revfix.chains.checks import whole_number
from msm_revfix.chains.matrices import Matrix, as_csr
from msm_revfix.chains.sampling import sample_path
from msm_revfix.msm import evolution

Curve = tuple[np.ndarray, np.ndarray]


class DynamicsMethods(MarkovStateModel):
    """For a reversible model. `ncv` is accepted as in deeptime, and not needed."""

    def propagate(self, p0: Any, k: float) -> np.ndarray:
        """The distribution `k` lags after `p0`."""
        p = np.array(p0, dtype=float)
        if p.shape != (self.n_states,) or k < 0:
            raise ValueError(f"p0 needs {self.n_states} entries, and k must not be negative.")
        p = evolution.propagate(self.transition_matrix, self.stationary_distribution, p, k)
        return p / p.sum()

    def correlation(
        self, a: Any, b: Any = None, maxtime: Any = None, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """Times in frames, and the equilibrium mean of `a` now times `b` that much later."""
        return self._series(*self._at_equilibrium(a, b), maxtime, k)

    def relaxation(
        self, p0: Any, a: Any, maxtime: Any = None, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """Times in frames, and the mean of `a` that long after starting from `p0`."""
        return self._series(self._by_state(p0, "p0"), self._by_state(a, "a"), maxtime, k)

    def fingerprint_correlation(
        self, a: Any, b: Any = None, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """The timescales of `k` modes, or of all, and their amplitudes in `correlation`."""
        values, amplitudes = self._amplitudes(*self._at_equilibrium(a, b), k)
        return spectra.timescales(values, self.lagtime), amplitudes

    def fingerprint_relaxation(
        self, p0: Any, a: Any, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """The timescales of `k` modes, or of all, and their amplitudes in `relaxation`."""
        values, amplitudes = self._amplitudes(self._by_state(p0, "p0"), self._by_state(a, "a"), k)
        return spectra.timescales(values, self.lagtime), amplitudes

    def simulate(
        self,
        n_steps: int,
        start: int | None = None,
        stop: Any = None,
        dt: int = 1,
        seed: int | None = -1,
    ) -> np.ndarray:
        """A path of matrix indices, as in deeptime. Here `seed` fixes the random start too."""
        n_steps, dt = whole_number(n_steps, "n_steps"), whole_number(dt, "dt")
        rng = np.random.default_rng(None if seed is None or seed < 0 else seed)
        if start is None:
            start = int(rng.choice(self.n_states, p=self.stationary_distribution))
        if whole_number(start, "start", 0) >= self.n_states:
            raise ValueError(f"start must be a matrix index below {self.n_states}, got {start}.")
        matrix, path = as_csr(self.transition_matrix), [np.array([start], dtype=np.int32)]
        left, stops = n_steps - 1, [] if stop is None else stop
        while left and not np.isin(path[-1], stops).any():
            length = min(left, 1 + (1 << 16) // dt)
            path.append(sample_path(matrix, path[-1][-1], length * dt + 1, rng)[dt::dt])
            left -= length
        hits = np.flatnonzero(np.isin(path[-1], stops))
        return np.concatenate([*path[:-1], path[-1][: hits[0] + 1 if len(hits) else None]])

    def to_koopman_model(self, empirical: bool = True, epsilon: float = 1e-10) -> Any:
        """deeptime's Koopman model, whose covariances are dense."""
        evolution.require_small(self.transition_matrix, "A Koopman model", "Use score()")
        return super().to_koopman_model(empirical, epsilon)

    def _transition_matrix_power(self, power: float) -> Matrix:
        if power < 0:
            raise ValueError(f"The power must not be negative, got {power}.")
        return evolution.power(self.transition_matrix, self.stationary_distribution, power)

    def _by_state(self, values: Any, name: str) -> np.ndarray:
        vector = np.asarray(values, dtype=float)
        if vector.shape != (self.n_states,):
            raise ValueError(
                f"{name} needs one value for each of the {self.n_states} states, in the order of "
                f"state_symbols(); got shape {vector.shape}."
            )
        return vector

    def _at_equilibrium(self, a: Any, b: Any) -> Curve:
        """The start and the observable whose relaxation is the correlation of `a` and `b`."""
        a = self._by_state(a, "a")
        return self.stationary_distribution * a, a if b is None else self._by_state(b, "b")

    def _amplitudes(self, start: np.ndarray, a: np.ndarray, k: int | None) -> Curve:
        matrix, pi = self.transition_matrix, self.stationary_distribution
        if k is None:
            evolution.require_small(matrix, "The whole spectrum", "Pass k, the number of modes")
            values, right = spectra.eigenpairs(matrix, pi, self.n_states)
        else:
            right = self.eigenvectors_right(whole_number(k, "k"))
            values = self.eigenvalues(k)
        return values, (start @ right) * ((pi * a) @ right)

    def _series(self, start: np.ndarray, a: np.ndarray, maxtime: Any, k: int | None) -> Curve:
        if maxtime is None:
            maxtime = 5 * self.timescales(1).sum()
        if not 0 < maxtime < np.inf:
            raise ValueError(
                f"Pass a positive and finite maxtime, in frames. It is {maxtime}; the default is "
                "five times the slowest timescale."
            )
        n_steps, matrix = ceil(float(maxtime) / self.lagtime), self.transition_matrix
        # As in deeptime, k applies only to a series with more steps than there are states.
        k = k if n_steps > self.n_states else None
        if k is not None or evolution.dense_is_cheaper(matrix, n_steps):
            series = evolution.series_by_modes(*self._amplitudes(start, a, k), n_steps)
        else:
            series = evolution.series_by_steps(matrix, start, a, n_steps)
        return np.arange(n_steps) * self.lagtime, series

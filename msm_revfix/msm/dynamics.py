"""deeptime's time evolution, correlation functions and sampled paths, for sparse models too.

A power of the matrix comes from repeated products or from the spectrum, whichever is cheaper.
After a delay, a slow process has only the amplitude that outlasts the recrossings.
"""

from math import ceil
from typing import Any

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import matrix_power

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg import spectra
from msm_revfix.core.linalg.matrices import CsrParts, Matrix, as_csr, as_dense, csr_parts
from msm_revfix.core.messages import InputError, option, warn_caller

Curve = tuple[np.ndarray, np.ndarray]

# A sparse model of up to this many states is made dense where a method needs that. The matrix then
# takes at most 200 MB.
DENSE_IF_NEEDED = 5000


class DynamicsMethods(MarkovStateModel):
    """A mixin that gives a reversible model deeptime's methods for evolving it in time."""

    def propagate(self, p0: Any, k: float) -> np.ndarray:
        """Evolve a distribution in time.

        Args:
            p0: the starting probability of each state.
            k: the number of lag times, which may be fractional.

        Returns:
            The distribution at that time.
        """
        p = np.array(p0, dtype=float)
        if p.shape != (self.n_states,) or k < 0:
            raise ValueError(f"p0 needs {self.n_states} entries, and k must not be negative.")
        p = propagate(self.transition_matrix, self.stationary_distribution, p, k)
        return p / p.sum()

    def correlation(
        self, a: Any, b: Any = None, maxtime: Any = None, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """The equilibrium time-correlation function of two observables.

        Args:
            a: an observable, with one value for each state.
            b: a second observable; by default `a`.
            maxtime: the length in frames; by default five times the slowest timescale.
            k: how many eigenvalues to use; by default all.
            ncv: ignored; deeptime's solver takes it.

        Returns:
            Times in frames, and the mean of `a` now times `b` that much later.
        """
        return self._series(*self._at_equilibrium(a, b), maxtime, k)

    def relaxation(
        self, p0: Any, a: Any, maxtime: Any = None, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """The relaxation of an observable towards equilibrium.

        Args:
            p0: the starting probability of each state.
            a: an observable, with one value for each state.
            maxtime: the length in frames; by default five times the slowest timescale.
            k: how many eigenvalues to use; by default all.
            ncv: ignored; deeptime's solver takes it.

        Returns:
            Times in frames, and the mean of `a` that long after starting from `p0`.
        """
        return self._series(self._by_state(p0, "p0"), self._by_state(a, "a"), maxtime, k)

    def fingerprint_correlation(
        self, a: Any, b: Any = None, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """The dynamical fingerprint of `correlation`.

        Args:
            a: an observable, with one value for each state.
            b: a second observable; by default `a`.
            k: how many eigenvalues to use; by default all.
            ncv: ignored; deeptime's solver takes it.

        Returns:
            The timescale of each process in frames, and its amplitude.
        """
        return self._fingerprint(*self._at_equilibrium(a, b), k)

    def fingerprint_relaxation(
        self, p0: Any, a: Any, k: int | None = None, ncv: Any = None
    ) -> Curve:
        """The dynamical fingerprint of `relaxation`.

        Args:
            p0: the starting probability of each state.
            a: an observable, with one value for each state.
            k: how many eigenvalues to use; by default all.
            ncv: ignored; deeptime's solver takes it.

        Returns:
            The timescale of each process in frames, and its amplitude.
        """
        return self._fingerprint(self._by_state(p0, "p0"), self._by_state(a, "a"), k)

    def simulate(
        self,
        n_steps: int,
        start: int | None = None,
        stop: Any = None,
        dt: int = 1,
        seed: int | None = -1,
    ) -> np.ndarray:
        """Sample a trajectory of the chain.

        Args:
            n_steps: its length.
            start: the first matrix index; by default it is drawn from equilibrium.
            stop: matrix indices at which the trajectory ends early.
            dt: the number of lag times in a step.
            seed: fixes the trajectory and its start, unless it is negative or None.

        Returns:
            The matrix index at each step.
        """
        n_steps = whole_number(n_steps, "n_steps")
        dt = whole_number(dt, "dt")
        rng = np.random.default_rng(None if seed is None or seed < 0 else seed)
        if start is None:
            start = int(rng.choice(self.n_states, p=self.stationary_distribution))
        if whole_number(start, "start", 0) >= self.n_states:
            message = f"start must be a matrix index below {self.n_states}, got {start}."
            raise InputError(message, argument="start", value=start)
        matrix = as_csr(self.transition_matrix)
        stops = [] if stop is None else stop
        # The path is sampled in pieces, so that little is wasted if it stops early.
        pieces = [np.array([start], dtype=np.int32)]
        left = n_steps - 1
        while left and not np.isin(pieces[-1], stops).any():
            length = min(left, 1 + 2**16 // dt)
            draws = rng.random(length * dt)
            pieces.append(_walk(csr_parts(matrix), int(pieces[-1][-1]), draws)[dt::dt])
            left -= length
        hits = np.flatnonzero(np.isin(pieces[-1], stops))
        if len(hits):
            pieces[-1] = pieces[-1][: hits[0] + 1]
        return np.concatenate(pieces)

    def to_koopman_model(self, empirical: bool = True, epsilon: float = 1e-10) -> Any:
        """Convert to deeptime's Koopman model, whose covariances are dense.

        Args:
            empirical: whether the covariances come from the counts, or else from `pi`.
            epsilon: the eigenvalue of a covariance below which it is cut off.

        Returns:
            The `CovarianceKoopmanModel`.
        """
        require_small(self.transition_matrix, "A Koopman model", "Use score()")
        return super().to_koopman_model(empirical, epsilon)

    def _transition_matrix_power(self, power: float) -> Matrix:
        if power < 0:
            raise ValueError(f"The power must not be negative, got {power}.")
        return chain_power(self.transition_matrix, self.stationary_distribution, power)

    def _by_state(self, values: Any, name: str) -> np.ndarray:
        """Check that the argument `name` has one value for each state."""
        vector = np.asarray(values, dtype=float)
        if vector.shape != (self.n_states,):
            message = (
                f"{name} needs one value for each of the {self.n_states} states, in the order of "
                f"state_symbols(); got shape {vector.shape}."
            )
            raise InputError(message, argument=name, value=values)
        return vector

    def _at_equilibrium(self, a: Any, b: Any) -> Curve:
        """The start and the observable whose relaxation is the correlation of `a` and `b`."""
        a = self._by_state(a, "a")
        return self.stationary_distribution * a, a if b is None else self._by_state(b, "b")

    def _amplitudes(self, start: np.ndarray, a: np.ndarray, k: int | None) -> Curve:
        """The `k` leading eigenvalues, and the amplitude of each in the relaxation of `a`."""
        matrix = self.transition_matrix
        pi = self.stationary_distribution
        if k is None:
            require_small(matrix, "The whole spectrum", "Pass k, the number of modes")
            values, right = spectra.eigenpairs(matrix, pi, self.n_states)
        else:
            right = self.eigenvectors_right(whole_number(k, "k"))
            values = self.eigenvalues(k)
        return values, (start @ right) * ((pi * a) @ right)

    def _recrossed(self, start: np.ndarray, a: np.ndarray) -> Curve:
        """The eigenvalues that a delay corrected, and the amplitude each loses to recrossings."""
        record = getattr(self, "delay_correction", None)
        if record is None or not record.corrected.any():
            return np.empty(0), np.empty(0)
        if record.amplitudes is None:
            warn_caller(
                "This model was saved without the amplitudes that its delay leaves, so the curve "
                "is too high at long times. Fit it again."
            )
            return np.empty(0), np.empty(0)
        values, right = self._chain.slow(1 + len(record.after))
        whole = (start @ right) * ((self.stationary_distribution * a) @ right)
        return values[record._ranks], whole[record._ranks] * (1 - record.amplitudes)

    def _fingerprint(self, start: np.ndarray, a: np.ndarray, k: int | None) -> Curve:
        """The timescales, and the amplitudes that outlast the recrossings."""
        values, amplitudes = self._amplitudes(start, a, k)
        for value, lost in zip(*self._recrossed(start, a), strict=True):
            nearest = np.abs(values - value).argmin()
            if np.isclose(1 - values[nearest], 1 - value, rtol=1e-3):  # it is among the first `k`
                amplitudes[nearest] -= lost
        return spectra.timescales(values, self.lagtime), amplitudes

    def _series(self, start: np.ndarray, a: np.ndarray, maxtime: Any, k: int | None) -> Curve:
        """The times up to `maxtime`, and the mean of `a` at each after starting from `start`."""
        if maxtime is None:
            maxtime = 5 * self.timescales(1).sum()
        if not 0 < maxtime < np.inf:
            message = (
                f"Pass a positive and finite maxtime, in frames. It is {maxtime}; the default is "
                "five times the slowest timescale."
            )
            raise InputError(message, argument="maxtime", value=maxtime)
        n_steps = ceil(float(maxtime) / self.lagtime)
        matrix = self.transition_matrix
        # As in deeptime, k applies only to a series with more steps than there are states.
        k = k if n_steps > self.n_states else None
        if k is not None or dense_is_cheaper(matrix, n_steps):
            series = series_by_modes(*self._amplitudes(start, a, k), n_steps)
        else:
            series = series_by_steps(matrix, start, a, n_steps)
        for value, lost in zip(*self._recrossed(start, a), strict=True):
            series[1:] -= lost * value ** np.arange(1, n_steps)
        return np.arange(n_steps) * self.lagtime, series


def require_small(matrix: Matrix, what: str, remedy: str) -> None:
    """Refuse to make a large sparse matrix dense for `what`."""
    if not _can_be_dense(matrix):
        raise ValueError(
            f"{what} needs a dense matrix, and this sparse model has {matrix.shape[0]:,} states, "
            f"more than {DENSE_IF_NEEDED:,}. {remedy}, or fit with {option('sparse', False)}."
        )


def dense_is_cheaper(matrix: Matrix, n_steps: float) -> bool:
    """Whether so many products with a vector cost more than the whole spectrum.

    The costs are rough counts of operations. Each has a fixed part for the call itself.
    """
    step = 5000 + (matrix.size if issparse(matrix) else matrix.size / 3)
    return _can_be_dense(matrix) and n_steps * step > 1e5 + matrix.shape[0] ** 3 / 2


def _can_be_dense(matrix: Matrix) -> bool:
    return not issparse(matrix) or matrix.shape[0] <= DENSE_IF_NEEDED


def chain_power(matrix: Matrix, pi: np.ndarray, k: float) -> Matrix:
    """The `k`-th power, sparse if `matrix` is."""
    if k % 1:
        require_small(matrix, "A fractional power", "Pass a whole number")
        result = _fractional(matrix, pi, np.eye(len(pi)), k)
    elif issparse(matrix) and not (k > 4 and _can_be_dense(matrix)):
        return csr_array(matrix_power(matrix, int(k)))
    else:
        result = np.linalg.matrix_power(as_dense(matrix), int(k))
    return csr_array(result) if issparse(matrix) else result


def propagate(matrix: Matrix, pi: np.ndarray, starts: np.ndarray, k: float) -> np.ndarray:
    """`starts @ matrix**k`, for one distribution or one in each row."""
    if k % 1:
        return _fractional(matrix, pi, starts, k)
    if dense_is_cheaper(matrix, k):
        return starts @ np.linalg.matrix_power(as_dense(matrix), int(k))
    backward = matrix.T
    columns = starts.T
    for _ in range(int(k)):
        columns = backward @ columns
    return columns.T


def _fractional(matrix: Matrix, pi: np.ndarray, starts: np.ndarray, k: float) -> np.ndarray:
    """`starts @ matrix**k` for a fractional `k`, which is defined only through the spectrum."""
    if len(pi) > spectra.MAX_DENSE:
        raise ValueError(
            f"A fractional number of lags is limited to {spectra.MAX_DENSE:,} states. Pass a whole "
            "number."
        )
    values, right = spectra.eigenpairs(matrix, pi, len(pi))
    return np.real_if_close(((starts @ right) * values.astype(complex) ** k) @ right.T * pi)


def series_by_steps(matrix: Matrix, start: np.ndarray, a: np.ndarray, n_steps: int) -> np.ndarray:
    """`start @ matrix**t @ a` for `t` below `n_steps`."""
    series = np.empty(n_steps)
    for step in range(n_steps):
        series[step] = start @ a
        a = matrix @ a
    return series


def series_by_modes(values: np.ndarray, amplitudes: np.ndarray, n_steps: int) -> np.ndarray:
    """`sum(amplitudes * values**t)` for `t` below `n_steps`."""
    # With `t = width * q + r`, two small tables of powers replace one with a row for every `t`.
    width = int(np.sqrt(n_steps)) + 1
    exponents = np.arange(width)[:, None]
    within = values**exponents
    between = values ** (width * exponents)
    return ((between * amplitudes) @ within.T).ravel()[:n_steps]


@compiled()
def _walk(matrix: CsrParts, state: int, draws: np.ndarray) -> np.ndarray:
    """A path from `state`, with a step for each of the uniform random numbers `draws`."""
    indptr, targets, probabilities = matrix
    path = np.empty(len(draws) + 1, dtype=np.int32)
    path[0] = state
    for step in range(len(draws)):
        entry = indptr[state]
        left = draws[step]
        while left >= probabilities[entry] and entry < indptr[state + 1] - 1:
            left -= probabilities[entry]
            entry += 1
        state = targets[entry]
        path[step + 1] = state
    return path

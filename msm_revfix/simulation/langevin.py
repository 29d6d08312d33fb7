"""Overdamped Langevin dynamics, `dX = -grad U(X) dt + sigma dW`, by compiled Euler-Maruyama."""

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numba import njit
from numba.core.errors import NumbaError
from numba.extending import is_jitted, register_jitable

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.compiled import compiled
from msm_revfix.core.messages import InputError
from msm_revfix.simulation.butane import butane_gradient

# The steps whose noise is drawn at a time. That keeps memory small, and Ctrl-C is seen in between.
_NOISE = 1 << 16
# The most numbers in one result, which then takes 8 GB.
_MAX_VALUES = 2**30


def simulate_langevin(
    gradient: Callable,
    x0: Any,
    n_steps: int,
    *,
    dt: float = 1e-3,
    sigma: float = 1.0,
    period: Any = None,
    stride: int = 1,
    random_state: Any = None,
) -> np.ndarray:
    """Simulate overdamped Langevin dynamics, `dX = -grad U(X) dt + sigma dW`, by Euler-Maruyama.

    The stationary density is proportional to `exp(-2 U / sigma**2)`.

    Args:
        gradient: `grad U`, from number to number if `x0` is a number, else from vector to vector
            or tuple. numba compiles it at each call, unless it is already an `njit` function.
        x0: the start, which is not part of the result.
        n_steps: the steps to take.
        dt: the time step.
        sigma: the strength of the noise.
        period: wrap into `[0, period)`: one number, or one for each dimension (None for none).
        stride: the steps between frames.
        random_state: a seed or a NumPy generator.

    Returns:
        The position after every `stride` steps, as an (`n_steps // stride`, dimensions) array.

    Example:
        >>> mr.simulate_langevin(mr.butane_gradient, np.pi, 1000, stride=10, random_state=0).shape
        (100, 1)
    """
    run = _Integrator(gradient, x0, n_steps, dt, sigma, period, stride, random_state)
    if run.n_frames * np.size(x0) > _MAX_VALUES:
        raise InputError(
            f"{run.n_frames:,} frames would take more than 8 GB. Use a larger stride, or "
            "langevin_chunks."
        )
    return run.advance(run.n_frames)


def langevin_chunks(
    gradient: Callable,
    x0: Any,
    n_steps: int,
    *,
    dt: float = 1e-3,
    sigma: float = 1.0,
    period: Any = None,
    stride: int = 1,
    chunk_size: int = 1_000_000,
    overlap: int = 0,
    random_state: Any = None,
) -> Iterator[np.ndarray]:
    """The frames of `simulate_langevin`, `chunk_size` new ones at a time.

    Args:
        gradient: `grad U`, as for `simulate_langevin`.
        x0: the start, which is not part of the result.
        n_steps: the steps to take.
        dt: the time step.
        sigma: the strength of the noise.
        period: wrap into `[0, period)`, as for `simulate_langevin`.
        stride: the steps between frames.
        chunk_size: the number of new frames in a chunk.
        overlap: each chunk starts with this many frames from before it. Set it to the lag, and
            the sliding counts of the chunks add up to those of the whole run.
        random_state: a seed or a NumPy generator.

    Returns:
        An iterator over (frames, dimensions) arrays.

    Example:
        >>> chunks = mr.langevin_chunks(mr.butane_gradient, np.pi, 250, chunk_size=100, overlap=5)
        >>> [len(chunk) for chunk in chunks]
        [100, 105, 55]
    """
    chunk_size = whole_number(chunk_size, "chunk_size")
    overlap = whole_number(overlap, "overlap", 0)
    run = _Integrator(gradient, x0, n_steps, dt, sigma, period, stride, random_state)

    def chunks() -> Iterator[np.ndarray]:
        tail = np.empty((0, np.size(x0)))
        for start in range(0, run.n_frames, chunk_size):
            frames = np.concatenate((tail, run.advance(min(chunk_size, run.n_frames - start))))
            tail = frames[max(len(frames) - overlap, 0) :].copy()
            yield frames

    return chunks()


class _Integrator:
    """One trajectory in progress. How it is cut into chunks does not change it."""

    def __init__(
        self,
        gradient: Callable,
        x0: Any,
        n_steps: int,
        dt: float,
        sigma: float,
        period: Any,
        stride: int,
        random_state: Any,
    ) -> None:
        self._stride = whole_number(stride, "stride")
        self.n_frames = whole_number(n_steps, "n_steps", self._stride) // self._stride
        if not (0 < dt < np.inf and 0 <= sigma < np.inf):
            raise InputError(f"dt must be positive and sigma not negative, got {dt} and {sigma}.")
        self._dt = float(dt)
        self._noise_scale = sigma * np.sqrt(dt)
        self._x = np.array(x0, dtype=float, ndmin=1)
        if self._x.ndim != 1 or not self._x.size or not np.isfinite(self._x).all():
            raise InputError(f"x0 must be a finite number or vector, got {x0!r}.")
        self._period = _periods(period, len(self._x))
        self._rng = np.random.default_rng(random_state)
        self._kernel = _kernel_for(gradient, self._x, scalar=np.ndim(x0) == 0)

    def advance(self, n_frames: int) -> np.ndarray:
        """Simulate the next `n_frames` frames."""
        frames = np.empty((n_frames, len(self._x)))
        stride = self._stride
        for step in range(0, n_frames * stride, _NOISE):
            noise = self._rng.standard_normal((min(_NOISE, n_frames * stride - step), len(self._x)))
            noise *= self._noise_scale
            wait = stride - step % stride
            rest = frames[step // stride :]
            self._kernel(self._x, noise, self._dt, self._period, stride, wait, rest)
            if not np.isfinite(self._x).all():
                raise InputError("The position is no longer finite. Use a smaller dt.")
        return frames


def _periods(period: Any, n_dimensions: int) -> np.ndarray:
    """The period of each dimension, which is infinite where there is none."""
    each = [period] * n_dimensions if np.ndim(period) == 0 else period
    periods = np.array([np.inf if value is None else value for value in each], dtype=float)
    if periods.shape != (n_dimensions,) or not np.all(periods > 0):
        raise InputError(f"period must be positive: one number, or {n_dimensions}; got {period!r}.")
    return periods


def _kernel_for(gradient: Callable, x: np.ndarray, *, scalar: bool) -> Callable:
    """`_steps` for this gradient, compiled if numba can do that.

    Butane has a loop of its own, as only that can be kept on disk between processes.
    """
    if gradient is butane_gradient and len(x) == 1:
        return _butane_kernel
    argument = float(x[0]) if scalar else x.copy()
    shape = np.shape(gradient(argument))
    if shape != np.shape(argument):
        raise InputError(f"gradient returns shape {shape} for x0 of shape {np.shape(argument)}.")
    try:
        jitted = gradient if is_jitted(gradient) else njit(gradient)
        jitted(argument)
    except (NumbaError, TypeError):
        warnings.warn(
            "numba cannot compile the gradient, so the run is about 100 times slower. Write it "
            "as a plain function of math and NumPy operations.",
            stacklevel=4,
        )
        drift = (lambda x: (gradient(x[0]),)) if scalar else gradient
        return lambda *arguments: _steps(drift, *arguments)
    return _compile(jitted, scalar)


@lru_cache(maxsize=8)
def _compile(gradient: Callable, scalar: bool) -> Callable:
    """`_steps` with a compiled gradient as its first argument."""
    drift = njit(lambda x: (gradient(x[0]),)) if scalar else gradient
    # The arguments are spelled out, as numba warns of a function in a call that has `*arguments`.
    return njit(nogil=True)(
        lambda x, noise, dt, period, stride, wait, frames: _steps(
            drift, x, noise, dt, period, stride, wait, frames
        )
    )


@register_jitable(inline="always")
def _butane_drift(x: np.ndarray) -> tuple[float]:
    return (butane_gradient(x[0]),)


@compiled()
def _butane_kernel(
    x: np.ndarray,
    noise: np.ndarray,
    dt: float,
    period: np.ndarray,
    stride: int,
    wait: int,
    frames: np.ndarray,
) -> None:
    _steps(_butane_drift, x, noise, dt, period, stride, wait, frames)


@register_jitable
def _steps(
    gradient: Callable,
    x: np.ndarray,
    noise: np.ndarray,
    dt: float,
    period: np.ndarray,
    stride: int,
    wait: int,
    frames: np.ndarray,
) -> None:
    """Take one step for each row of `noise`, updating `x` and filling `frames`.

    The first frame is due after `wait` steps.
    """
    frame = 0
    for step in range(len(noise)):
        slope = gradient(x)
        for k in range(len(x)):
            x[k] += noise[step, k] - dt * slope[k]
            if period[k] < np.inf and not 0 <= x[k] < period[k]:
                # The first remainder can round up to the period itself, so a second is taken.
                x[k] = x[k] % period[k] % period[k]
        wait -= 1
        if wait == 0:
            for k in range(len(x)):
                frames[frame, k] = x[k]
            frame += 1
            wait = stride

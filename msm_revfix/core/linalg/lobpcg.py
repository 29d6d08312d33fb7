"""The slowest modes by LOBPCG (Knyazev, 2001), as solutions of `L x = gap pi x`.

Beside the wanted modes the block holds *guard* vectors, which start at random. Nothing is accepted
until the first guard has converged too, so a mode that the start lacks is still found. SciPy's
`lobpcg` has no such rule, and its one absolute tolerance cannot serve gaps of different sizes.
"""

from math import ceil

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.linalg.matrices import scale_rows
from msm_revfix.core.linalg.multigrid import approximate_inverse
from msm_revfix.core.linalg.network import LANES, Network

# The fewest guard vectors in a block. More make a missed mode less likely, and each step dearer.
_GUARDS = 3
# A guard's relative error must fall below `_GUARD_SHARE` times the square of its relative distance
# from the wanted modes, and always below `_GUARD_ERROR`. Looser values save steps, but could accept
# a guard that still hides a slower mode.
_GUARD_ERROR = 1e-2
_GUARD_SHARE = 0.03
# The steps that are always taken, so that the random guards have time to find a missing mode.
_FEWEST_STEPS = 3
# The next step is never expected to leave less than this share of an error.
_BEST_GAIN = 0.05
# This is added to every gap, so that even a disconnected chain's Laplacian has an inverse.
_SHIFT = 1e-13
# The states that are handled at a time, few enough to stay in the cache through several operations.
_CHUNK = 2560


def block_width(n_modes: int) -> int:
    """The vectors in a block: the modes and the guards, rounded up to a multiple of `LANES`."""
    return ceil((n_modes + _GUARDS) / LANES) * LANES


class BlockIteration:
    """The state of LOBPCG for the `n_modes` slowest modes of a reversible chain.

    The rows of the basis hold the constant, the modes, their last steps and new directions. They
    are scaled by `sqrt(pi)`, which makes the problem symmetric. The images are their products with
    the Laplacian, and a *gap* is 1 minus an eigenvalue.
    """

    def __init__(
        self, matrix: csr_array, pi: np.ndarray, n_modes: int, start: np.ndarray | None
    ) -> None:
        self._pi = pi
        self._root = np.sqrt(pi)
        self._n_modes = n_modes
        self._prepare(matrix)
        self._width = width = block_width(n_modes)
        self._old = slice(0, 1 + 2 * width)
        self._new = slice(1 + 2 * width, None)
        self._basis, self._images = np.zeros((2, 1 + 3 * width, len(pi)))
        self._basis[0] = self._root
        self._images[0] = self._network.ground / self._root
        self._residuals = np.empty((len(pi), width))
        self._chunks = [slice(first, first + _CHUNK) for first in range(0, len(pi), _CHUNK)]
        self._steps = 0
        self._errors = np.full(width, 1e-100)
        self._given = _start_rows(start, self._root, n_modes)
        directions = np.random.default_rng(0).uniform(-1, 1, (len(pi), width))
        directions[:, : len(self._given)] = self._given.T
        directions /= self._root[:, None]
        self._extend(directions)

    def run(self, accuracy: float, max_steps: int) -> bool:
        """Improve the modes, and say whether they reached `accuracy`."""
        for _ in range(max_steps):
            directions = self._inverse(self._residuals)
            self._steps += 1
            done = self._has_converged(directions, accuracy) and self._steps >= _FEWEST_STEPS
            self._extend(directions)
            if done:
                return True
        return False

    def change(self, matrix: csr_array) -> None:
        """Go on with a chain that has the same `pi`, from the present modes and guards."""
        self._prepare(matrix)
        modes = np.divide(self._basis[1 : 1 + self._width].T, self._root[:, None], order="C")
        self._basis[1:] = 0
        self._images[1:] = 0
        self._errors[:] = 1e-100
        self._extend(modes)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues in descending order, and the scaled eigenvectors as columns."""
        gaps = self._gaps[: self._n_modes] - _SHIFT
        return 1 - gaps, self._basis[1 : 1 + self._n_modes].T.copy()

    def _prepare(self, matrix: csr_array) -> None:
        self._network = Network(scale_rows(matrix, self._pi), _SHIFT * self._pi, symmetric=True)
        self._inverse = approximate_inverse(self._network)

    def _has_converged(self, directions: np.ndarray, accuracy: float) -> bool:
        """Whether the step along `directions` will leave small enough errors."""
        gaps = np.maximum(self._gaps, _SHIFT)
        residuals = self._residuals
        constant = (np.ones(len(residuals)) @ residuals) * (self._root**2 @ directions)
        errors = np.maximum(np.diag(residuals.T @ directions) - constant, 1e-100)
        gain = np.clip(2 * errors / self._errors, _BEST_GAIN, 1)  # half that of the last step
        self._errors = errors
        converged = errors * gain <= _tolerances(gaps, self._n_modes, accuracy) * gaps
        # The preconditioner magnifies the rounding of a residual by the slowest timescale.
        converged |= errors <= min(1e-28 / gaps[0], 3e-18)
        return bool(converged[: self._n_modes].all() and converged[self._first_guard()])

    def _first_guard(self) -> int:
        """The position of the first true guard.

        A mode of the start that slower ones have pushed out was never random, so it does not count.
        """
        spare = self._basis[1 + self._n_modes : self._width]
        inherited = np.square(self._given @ spare.T).sum(axis=0) > 0.5
        return self._n_modes + int(np.argmin(np.r_[inherited, False]))

    def _extend(self, directions: np.ndarray) -> None:
        """Add directions to the basis, and move to the best modes in its span."""
        self._admit(directions)
        fresh = self._network.apply(directions, out=self._residuals)
        mass, energy = np.zeros((2, len(self._basis), len(self._basis)))
        for states in self._chunks:
            basis = self._basis[:, states]
            images = self._images[:, states]
            np.divide(fresh[states].T, self._root[states], out=images[self._new])
            mass += basis @ basis.T
            energy += images @ basis.T
        self._gaps, mixture = _rayleigh_ritz(mass, energy, self._width)
        self._move(mixture)

    def _admit(self, directions: np.ndarray) -> None:
        """Make the directions orthogonal to the basis, or a very slow mode would swamp them."""
        old = self._basis[self._old]
        new = self._basis[self._new]
        root = self._root
        overlap = np.zeros((len(new), len(old)))
        for states in self._chunks:
            np.multiply(directions[states].T, root[states], out=new[:, states])
            overlap += new[:, states] @ old[:, states].T
        for states in self._chunks:
            new[:, states] -= overlap @ old[:, states]
            np.divide(new[:, states], root[states], out=directions[states].T)

    def _move(self, mixture: np.ndarray) -> None:
        """Replace the modes and their steps by these mixtures, and update the residuals."""
        width = self._width
        moved = slice(1, self._old.stop)
        for states in self._chunks:
            basis = mixture @ self._basis[:, states]
            images = mixture @ self._images[:, states]
            self._basis[moved, states] = basis
            self._images[moved, states] = images
            residuals = images[:width] - self._gaps[:, None] * basis[:width]
            np.multiply(residuals, self._root[states], out=self._residuals[states].T)


class Series:
    """One iteration for chains that follow each other, and share `pi` and the number of modes.

    Its guards are random only at the start. A chain that is far from the first may have a new slow
    mode on a few states, and only a new series is sure to find that.
    """

    def __init__(self) -> None:
        self._iteration: BlockIteration | None = None

    def iteration(
        self, matrix: csr_array, pi: np.ndarray, n_modes: int, start: np.ndarray | None
    ) -> BlockIteration:
        if self._iteration is None:
            self._iteration = BlockIteration(matrix, pi, n_modes, start)
        else:
            self._iteration.change(matrix)
        return self._iteration


def _start_rows(start: np.ndarray | None, root: np.ndarray, n_modes: int) -> np.ndarray:
    """At most `n_modes` orthonormal rows in the span of the first columns that are not constant."""
    if start is None:
        return np.empty((0, len(root)))
    given = np.vstack([np.ones(len(root)), start.T[: n_modes + 1]])
    given[~np.isfinite(given)] = 0
    given *= root
    gram = given @ given.T
    mixture = _orthonormaliser(gram)
    if mixture.shape[1] > n_modes:
        given = given[:-1]
        mixture = _orthonormaliser(gram[:-1, :-1])
    return mixture.T @ given


def _tolerances(gaps: np.ndarray, n_modes: int, accuracy: float) -> np.ndarray:
    """What each residual may amount to, as a share of its gap."""
    # A neighbour outside the block hides an error from the residual, up to its own distance.
    shares = accuracy * np.maximum(1 - gaps / gaps[-1], accuracy)
    # A guard that was in part a slower mode would show the square of their distance.
    distance = 1 - gaps[n_modes - 1] / gaps[n_modes:]
    shares[n_modes:] = np.clip(_GUARD_SHARE * distance**2, accuracy / 3, _GUARD_ERROR)
    return shares


def _rayleigh_ritz(
    mass: np.ndarray, energy: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest gaps, and the mixtures of the basis that are their modes and the steps to them."""
    frame = _orthonormaliser(mass)
    gaps, turn = np.linalg.eigh(frame.T @ energy @ frame)
    modes, others = np.hsplit(frame @ turn, [width])
    steps = others @ np.linalg.qr(others.T @ mass[:, 1 : 1 + width])[0]
    mixture = np.zeros((2 * width, len(mass)))
    mixture[:width] = modes.T
    mixture[width : width + steps.shape[1]] = steps.T
    return gaps[:width], mixture


def _orthonormaliser(mass: np.ndarray) -> np.ndarray:
    """Mixtures of vectors with this Gram matrix that are orthonormal, and orthogonal to the first.

    Directions that the vectors barely span are left out.
    """
    share = mass[0, 1:] / mass[0, 0]
    squares = mass.diagonal()[1:]
    scale = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))
    rest = (mass[1:, 1:] - np.outer(share, mass[0, 1:])) * scale * scale[:, None]
    sizes, axes = np.linalg.eigh(rest)
    mixture = scale[:, None] * axes[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])
    return np.vstack([-share @ mixture, mixture])

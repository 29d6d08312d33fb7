"""Structure-based models of proteins, with one bead for each residue.

The energy follows Clementi, Nymeyer and Onuchic (J. Mol. Biol. 298, 937, 2000). Bonds, angles and
torsions have their minima at the native structure. Beads that touch in that structure attract each
other in a 12-10 well, and all others repel. Masses and well depths are 1, and lengths are in
angstroms. The last axis of every array runs over replicas, so that the loops are vectorised.
"""

import numpy as np
from numba import njit

STEP, FRICTION, STEPS_PER_FRAME = 0.04, 0.1, 250
BOND, ANGLE, TORSION = 100.0, 20.0, 1.0  # force constants
CONTACT, BEAD = 7.5, 4.0  # the distance within which a native pair attracts, and a bead's diameter
NEIGHBOURS = 4  # beads that are fewer residues apart have only bonded terms

F = np.float32
vectorised = njit(fastmath=True, error_model="numpy")


def native_contacts(native):
    """The pairs of beads that attract each other, and their native distances."""
    i, j = np.triu_indices(len(native), NEIGHBOURS)
    distances = np.linalg.norm(native[i] - native[j], axis=1)
    touch = distances < CONTACT
    return np.c_[i[touch], j[touch]], distances[touch]


def share_of_contacts(frames, native):
    """Q: the share of the native contacts that are formed in each frame."""
    formed = np.zeros(frames.shape[:-2])
    pairs, distances = native_contacts(native)
    for (i, j), distance in zip(pairs, distances, strict=True):
        formed += np.linalg.norm(frames[..., i, :] - frames[..., j, :], axis=-1) < 1.2 * distance
    return formed / len(pairs)


def simulate(native, temperature, n_replicas, n_frames, rng):
    """Langevin runs from the native structure, as an array (replicas, frames, beads, 3).

    The temperature is kT, as one number or as one for each replica.
    """
    model = _parameters(native)
    x = np.repeat(native[:, :, None], n_replicas, axis=2).astype(F)
    v = (rng.normal(size=x.shape) * np.sqrt(temperature)).astype(F)
    # The thermostat acts on every fifth step, which is often beside the friction's 250 steps.
    thermostat_steps = 5
    memory = F(np.exp(-FRICTION * STEP * thermostat_steps))
    kick = np.sqrt(temperature * (1 - memory**2) * np.ones(n_replicas)).astype(F)
    frames = np.empty((n_replicas, n_frames, len(native), 3), F)
    for frame in range(n_frames):
        for _ in range(STEPS_PER_FRAME // thermostat_steps):
            v *= memory
            v += kick * rng.standard_normal(x.shape, F)
            _leapfrog(x, v, model, thermostat_steps)
        x -= x.mean(axis=0)
        frames[:, frame] = x.transpose(2, 0, 1)
    return frames


def _parameters(native):
    bonds = np.diff(native, axis=0)
    lengths = np.linalg.norm(bonds, axis=1)
    cosines = np.sum(bonds[:-1] * bonds[1:], axis=1) / (lengths[:-1] * lengths[1:])
    normals = np.cross(bonds[:-1], bonds[1:])
    torsions = np.arctan2(
        lengths[1:-1] * np.sum(bonds[:-2] * normals[1:], axis=1),
        np.sum(normals[:-1] * normals[1:], axis=1),
    )
    wells = np.zeros((len(native), len(native)))
    pairs, distances = native_contacts(native)
    wells[tuple(pairs.T)] = distances**2
    arrays = lengths, cosines, np.cos(torsions), np.sin(torsions), wells
    return tuple(array.astype(F) for array in arrays)


@vectorised
def _leapfrog(x, v, model, n_steps):
    lengths, cosines, torsion_cosines, torsion_sines, wells = model
    force, bonds, pulls = np.empty_like(x), np.empty_like(x), np.empty_like(x)
    flat_x, flat_v, flat_force = x.reshape(-1), v.reshape(-1), force.reshape(-1)
    for _ in range(n_steps):
        # The bonded terms depend on the bond vectors alone. `pulls` is the gradient by those.
        _bond_terms(x, lengths, bonds, pulls)
        _angle_terms(bonds, cosines, pulls)
        _torsion_terms(bonds, torsion_cosines, torsion_sines, pulls)
        force[:] = 0
        for i in range(len(x) - 1):
            _add(force[i], pulls[i], F(1))
            _add(force[i + 1], pulls[i], F(-1))
        _pair_terms(x, wells, force)
        for k in range(len(flat_x)):
            flat_v[k] += F(STEP) * flat_force[k]
            flat_x[k] += F(STEP) * flat_v[k]


@njit(fastmath=True, inline="always")
def _add(total, part, factor):
    for axis in range(3):
        for r in range(total.shape[1]):
            total[axis, r] += factor * part[axis, r]


@njit(fastmath=True, inline="always")
def _vector(array, i, r):
    return array[i, 0, r], array[i, 1, r], array[i, 2, r]


@njit(fastmath=True, inline="always")
def _dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit(fastmath=True, inline="always")
def _cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@vectorised
def _bond_terms(x, lengths, bonds, pulls):
    n_replicas = x.shape[2]
    strain = np.empty(n_replicas, F)
    for i in range(len(lengths)):
        for axis in range(3):
            for r in range(n_replicas):
                bonds[i, axis, r] = x[i + 1, axis, r] - x[i, axis, r]
        for r in range(n_replicas):
            b = _vector(bonds, i, r)
            strain[r] = F(2 * BOND) * (F(1) - lengths[i] / np.sqrt(_dot(b, b)))
        for axis in range(3):
            for r in range(n_replicas):
                pulls[i, axis, r] = strain[r] * bonds[i, axis, r]


@vectorised
def _angle_terms(bonds, cosines, pulls):
    """Harmonic in the angle, which is approximated by its chord so that no arccos is needed."""
    n_replicas = bonds.shape[2]
    mixed, first, second = np.empty(n_replicas, F), np.empty(n_replicas, F), np.empty(n_replicas, F)
    for i in range(len(cosines)):
        native_cosine = cosines[i]
        native_sine = np.sqrt(F(1) - native_cosine**2)
        for r in range(n_replicas):
            a, b = _vector(bonds, i, r), _vector(bonds, i + 1, r)
            aa, bb = _dot(a, a), _dot(b, b)
            inverse = F(1) / np.sqrt(aa * bb)
            cosine = _dot(a, b) * inverse
            sine = np.sqrt(max(F(1) - cosine * cosine, F(1e-3)))
            slope = F(2 * ANGLE) * (native_sine * cosine / sine - native_cosine)
            mixed[r] = slope * inverse
            first[r] = slope * cosine / aa
            second[r] = slope * cosine / bb
        for axis in range(3):
            a_k, b_k = bonds[i, axis], bonds[i + 1, axis]
            for r in range(n_replicas):
                pulls[i, axis, r] += mixed[r] * b_k[r] - first[r] * a_k[r]
            for r in range(n_replicas):
                pulls[i + 1, axis, r] += mixed[r] * a_k[r] - second[r] * b_k[r]


@vectorised
def _torsion_terms(bonds, cosines, sines, pulls):
    """`1 - cos(d) + (1 - cos(3 d)) / 2` of the torsion's distance `d` from its native value."""
    n_replicas = bonds.shape[2]
    slopes, outer = np.empty((4, n_replicas), F), np.empty((3, n_replicas), F)
    for i in range(len(cosines)):
        for r in range(n_replicas):
            a, b, c = _vector(bonds, i, r), _vector(bonds, i + 1, r), _vector(bonds, i + 2, r)
            m, n = _cross(a, b), _cross(b, c)
            mm, nn, bb = _dot(m, m) + F(1), _dot(n, n) + F(1), _dot(b, b)
            length = np.sqrt(bb)
            x, y = _dot(m, n), length * _dot(a, n)
            sine = (y * cosines[i] - x * sines[i]) / np.sqrt(x * x + y * y + F(1e-9))
            slope = F(TORSION) * (sine + F(1.5) * sine * (F(3) - F(4) * sine * sine))
            slopes[0, r] = slope * length / mm
            slopes[1, r] = slope * length / nn
            slopes[2, r] = _dot(a, b) / bb
            slopes[3, r] = _dot(b, c) / bb
        for end in range(2):
            for axis in range(3):
                p, q = (axis + 1) % 3, (axis + 2) % 3
                a, b = bonds[i + end], bonds[i + end + 1]
                for r in range(n_replicas):
                    outer[axis, r] = slopes[end, r] * (a[p, r] * b[q, r] - a[q, r] * b[p, r])
                for r in range(n_replicas):
                    pulls[i + 1, axis, r] -= slopes[2 + end, r] * outer[axis, r]
            _add(pulls[i + 2 * end], outer, F(1))


@vectorised
def _pair_terms(x, wells, force):
    n_replicas = x.shape[2]
    strength = np.empty(n_replicas, F)
    for i in range(len(x)):
        for j in range(i + NEIGHBOURS, len(x)):
            attracts = wells[i, j] > 0
            size = wells[i, j] if attracts else F(BEAD**2)
            repulsion, attraction = (F(60), F(60)) if attracts else (F(12), F(0))
            for r in range(n_replicas):
                d = x[i, 0, r] - x[j, 0, r], x[i, 1, r] - x[j, 1, r], x[i, 2, r] - x[j, 2, r]
                inverse = F(1) / _dot(d, d)
                s = size * inverse
                strength[r] = s * s * s * s * s * (repulsion * s - attraction) * inverse
            for axis in range(3):
                for r in range(n_replicas):
                    push = strength[r] * (x[i, axis, r] - x[j, axis, r])
                    force[i, axis, r] += push
                    force[j, axis, r] -= push

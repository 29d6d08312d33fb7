"""The optimum in rational arithmetic, by a primal active-set method, and hard inputs for it."""

from fractions import Fraction
from math import sqrt

import numpy as np

fractions = np.frompyfunc(Fraction, 1, 1)


def counted_problem(counts, pi):
    """`A` and the count weights of one connected set, as docs/theory/method.md defines them."""
    C, pi = fractions(counts), fractions(pi)
    smallest = C[C > 0].min()
    c = np.maximum(C.sum(axis=1), smallest)
    A = C / c[:, None]
    for i in np.flatnonzero(~counts.any(axis=1)):
        A[i] = pi * A[:, i] / pi[i]
        A[i] /= max(A[i].sum(), 1)
        A[i, i] = 1 - A[i].sum()
    flux = np.maximum(C + C.T, smallest) / np.add.outer(c / pi, c / pi)
    weights = (c * pi)[:, None] / flux
    np.fill_diagonal(weights, c**2 / np.maximum(C.diagonal(), smallest))
    return A, weights


def optimum(A, pi, mask, weights, guess):
    """The nearest reversible matrix. The pattern `guess` can only save time: it is checked."""
    A, pi, weights = fractions(A), fractions(pi), fractions(weights)
    states = range(len(pi))
    give, target = {}, {}
    for i, j in np.argwhere(np.triu(mask)).tolist():
        entries = {(i, j), (j, i)}
        give[i, j] = 1 / sum(weights[e] / pi[e[0]] ** 2 for e in entries)
        target[i, j] = give[i, j] * sum(weights[e] * A[e] / pi[e[0]] for e in entries)

    def wanted(free):
        """The flux that each pair would take, were the pairs outside `free` held at zero."""
        rows = [[Fraction(0)] * len(pi) + [pi[i]] for i in states]
        for pair in free:
            for i in set(pair):
                rows[i][-1] -= target[pair]
                for j in set(pair):
                    rows[i][j] += give[pair]
        potentials = _solve(rows)
        return {e: target[e] + give[e] * sum(potentials[i] for i in set(e)) for e in give}

    flux = _if_optimal(wanted, {e for e in give if guess[e] or guess[e[::-1]]})
    flux = flux or _descend(wanted, {(i, j): pi[i] * (i == j) for i, j in give})
    P = fractions(np.zeros(A.shape))
    for (i, j), value in flux.items():
        P[i, j], P[j, i] = value / pi[i], value / pi[j]
    assert P.min() >= 0 and all(P.sum(axis=1) == 1)
    return P


def distance(matrix, exact):
    return sqrt(((fractions(matrix) - exact) ** 2).sum())


def _if_optimal(wanted, free):
    try:
        z = wanted(free)
    except ZeroDivisionError:
        return None
    optimal = all(value >= 0 if e in free else value <= 0 for e, value in z.items())
    return {e: z[e] for e in free} if optimal else None


def _descend(wanted, flux):
    """From a feasible flux: hold the first pair to reach zero, or free one that wants to rise."""
    while True:
        free = set(flux)
        z = wanted(free)
        if blocking := [(flux[e] / (flux[e] - z[e]), e) for e in free if z[e] < 0]:
            share, held = min(blocking)
            flux = {e: flux[e] + share * (z[e] - flux[e]) for e in free - {held}}
            continue
        flux = {e: z[e] for e in free}
        rising = [e for e in z if e not in free and z[e] > 0]
        if not rising:
            return flux
        flux[min(rising)] = Fraction(0)


def _solve(rows):
    for k, pivot_row in enumerate(rows):
        for row in rows[k + 1 :]:
            if factor := row[k] / pivot_row[k]:
                row[k:] = [x - factor * y for x, y in zip(row[k:], pivot_row[k:], strict=True)]
    solution = []
    for k, row in reversed(list(enumerate(rows))):
        known = sum(x * y for x, y in zip(row[k + 1 : -1], solution, strict=True))
        solution.insert(0, (row[-1] - known) / row[k])
    return solution


def wide_counts(rng, n, orders, period=1, fill=0.5, diagonal=True, whole=False):
    """Irreducible counts between `10**orders[0]` and `10**orders[1]`, on a support of a period."""
    n -= n % period
    phase = np.arange(n) % period
    stored = ((phase[:, None] + 1) % period == phase) & (rng.random((n, n)) < fill)
    stored &= diagonal | ~np.eye(n, dtype=bool)
    stored |= np.roll(np.eye(n, dtype=bool), 1, axis=1)
    powers = rng.uniform(*orders, (n, n))
    return stored * 10.0 ** (np.round(powers) if whole else powers)

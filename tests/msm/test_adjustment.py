"""Adjusting a chain to given gaps, checked by eigensolvers that are not ours."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigsh

from msm_revfix.core.linalg import spectra
from msm_revfix.core.linalg.lobpcg import Series
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.delay.adjustment import SPARE, Fluxes, Terms, adjust
from tests.references import assert_reversible, dense, double_well, metropolis


def four_wells(rows, columns):
    return metropolis(double_well(rows, 3)[:, None] + double_well(columns, 2))


def never_staying(rows, columns):
    """A chain whose rows are all full."""
    matrix, pi = four_wells(rows, columns)
    flux = pi[:, None] * np.linalg.matrix_power(matrix.toarray(), 4)
    np.fill_diagonal(flux, 0)
    return sparse.csr_array(flux / flux.sum(axis=1)[:, None]), flux.sum(axis=1) / flux.sum()


def exact_gaps(matrix, pi):
    root = np.sqrt(pi)
    return 1 - np.linalg.eigvalsh(root[:, None] * dense(matrix) / root)[-2::-1]


def adjusted(matrix, pi, factors):
    """The result of slowing the processes by `factors`, checked for all that it promises."""
    before, targets = dense(matrix).copy(), exact_gaps(matrix, pi)[: len(factors)] / factors
    result = adjust(Chain(matrix, pi), targets)
    after, moves = dense(result.chain.matrix), ~np.eye(len(pi), dtype=bool)
    found = np.sort(np.r_[result.gaps, result.others])
    assert result.has_converged
    np.testing.assert_allclose(result.gaps, targets, rtol=1.01e-7)
    np.testing.assert_allclose(exact_gaps(after, pi)[: len(found)], found, rtol=1e-9, atol=1e-14)
    assert_reversible(after, pi)
    np.testing.assert_array_equal(after[moves] > 0, before[moves] > 0)
    np.testing.assert_array_equal(dense(matrix), before)
    return result


@pytest.mark.parametrize("shape", [(7, 6), (25, 20)])
@pytest.mark.parametrize(
    "factors", [[3], [0.9], [1000], [3, 1.1], [5, 0.9], [1000, 300, 200], [2, 3, 2.5, 1.5]]
)
def test_the_gaps_reach_their_targets(shape, factors):
    assert adjusted(*four_wells(*shape), factors).n_steps <= 15


@pytest.mark.parametrize("energy", [[0, 1], [0, 2, 0.5], [0, 2, 0.5, 3, 0]])
@pytest.mark.parametrize("form", [dense, sparse.csr_array])
def test_the_smallest_chains_are_adjusted_in_either_form(energy, form):
    matrix, pi = metropolis(np.array(energy, dtype=float))
    adjusted(form(matrix), pi, [1000])


@pytest.mark.parametrize("shape", [(9, 8), (20, 16)])
@pytest.mark.parametrize("factors", [[0.9], [2, 0.9], [0.95, 1.5, 1.2]])
def test_full_rows_do_not_slow_the_convergence(shape, factors):
    result = adjusted(*never_staying(*shape), factors)
    assert result.chain.matrix.diagonal().min() < 1e-14
    assert result.n_steps <= 10


def test_the_response_is_the_derivative_where_rows_are_full():
    rng, (matrix, pi) = np.random.default_rng(0), never_staying(6, 5)
    terms = Terms(rng.normal(size=(2, len(pi))), np.array([0, 1, 0]), np.array([0, 1, 1]))
    fluxes = Fluxes.of(matrix, pi).scaled(terms, np.array([0.1, -0.1, 0.05]))

    def sums(mu):
        laplacian = pi[:, None] * (np.eye(len(pi)) - fluxes.scaled(terms, mu).matrix().toarray())
        return (terms.modes @ laplacian @ terms.modes.T)[terms.first, terms.second]

    slopes = [(sums(-step) - sums(step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(fluxes.response(terms), np.transpose(slopes), atol=1e-6)


def test_a_process_keeps_its_target_when_it_overtakes_another():
    matrix, pi = four_wells(12, 10)
    before = Chain(matrix, pi).slow(3)[1]
    after = adjusted(matrix, pi, [3, 100]).chain.slow(3)[1]
    assert np.abs((before.T * pi) @ after)[[1, 2], [2, 1]].min() > 0.9


def test_equal_gaps_can_stay_equal_or_part():
    matrix, pi = metropolis(np.zeros((5, 5, 5)))
    adjusted(matrix, pi, [2, 2, 2])
    adjusted(matrix, pi, [2, 2.5, 3])


def test_trapped_states_do_not_overtake_the_targets():
    matrix, pi = metropolis(np.random.default_rng(1).normal(0, 1.5, (10, 10)))
    result = adjusted(matrix, pi, [100, 3, 3])
    assert result.others.min() > result.gaps.max()


def test_a_chain_that_has_its_targets_is_returned_as_it_is():
    chain = Chain(*four_wells(7, 6))
    result = adjust(chain, 1 - chain.slow(3)[0][1:])
    assert result.chain is chain and result.n_steps == 0 and result.has_converged


@pytest.mark.parametrize("shape", [(2, 1), (7, 6)])
def test_a_target_out_of_reach_gives_a_valid_chain_that_has_not_arrived(shape):
    matrix, pi = four_wells(*shape)
    result = adjust(Chain(matrix, pi), np.array([2.5]))
    assert not result.has_converged
    assert_reversible(result.chain.matrix, pi)


def test_a_series_gives_the_modes_of_each_chain():
    (matrix, pi), series = four_wells(25, 20), Series()
    for power in (matrix, matrix @ matrix, matrix):
        values = spectra.slow_modes(power, pi, 4, accuracy=1e-12, series=series)[0]
        np.testing.assert_allclose(1 - values[1:], exact_gaps(power, pi)[:3], rtol=1e-10)


def test_a_large_chain_reaches_its_targets_and_keeps_its_modes(monkeypatch):
    matrix, pi = four_wells(150, 140)
    chain = Chain(matrix, pi)
    targets = (1 - chain.slow(3)[0][1:]) / [3, 0.95]
    result = adjust(chain, targets)
    root = sparse.diags_array(np.sqrt(pi))
    symmetric = root @ result.chain.matrix @ root.power(-1)
    gaps = np.sort(eigsh(sparse.eye_array(len(pi)) - symmetric, 4, sigma=-1e-6)[0])[1:]
    np.testing.assert_allclose(gaps[:2], targets, rtol=1.1e-7)
    monkeypatch.delattr(spectra, "slow_modes")
    result.chain.slow(3 + SPARE, 1e-8)
    values = result.chain.leading(4, spectra.VALUE_ACCURACY)[0]
    np.testing.assert_allclose(1 - values[1:], gaps, rtol=1e-8)

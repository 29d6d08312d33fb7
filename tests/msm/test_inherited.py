"""Every public member of deeptime's model, dense and sparse, against deeptime's dense result."""

import pickle

import numpy as np
import pytest
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModelCollection
from scipy import sparse

from msm_revfix import RiemannianReversibleMSM as MSM
from msm_revfix.msm import dynamics
from tests.references import dense

N, LAG = 12, 2
A, B, P0 = np.cos(np.arange(N)), np.arange(N) ** 2, np.eye(N)[1]


def selected(model):
    model.select(1)
    return model.transition_matrix, model.timescales(1), model.state_symbols()


def replaced(model):
    model.timescales(2), model.pcca(2)
    model.update_transition_matrix(model.transition_matrix @ model.transition_matrix)
    return model.timescales(2), model.stationary_distribution, by_set(model.pcca(2))


def reweighted(model):
    model.update_stationary_distribution(2 * model.stationary_distribution)
    return model.stationary_distribution, model.timescales(2)


def by_set(sets):
    return np.sort(sets.coarse_grained_stationary_probability)


def submodel(model):
    part = model.submodel(np.arange(2, 9))
    return part.transition_matrix, part.stationary_distribution, part.count_model.state_symbols


def powers(model):
    return [(model**k).transition_matrix for k in (0, 1, 3, 500)], (model**3).lagtime


# Eigenvectors are compared up to their sign, and spectra as far as a sparse model gives them.
CALLS = {
    "__pow__": powers,
    "committor_backward": lambda m: m.committor_backward([0], [11]),
    "committor_forward": lambda m: m.committor_forward([0, 1], [11]),
    "copy": lambda m: (m.copy().timescales(2), pickle.loads(pickle.dumps(m)).timescales(2)),
    "correlation": lambda m: [
        m.correlation(A),
        m.correlation(A, B, maxtime=9),
        m.correlation(A, B, maxtime=5000),
        m.correlation(A, maxtime=5000, k=3),
    ],
    "count_model": lambda m: m.count_model.count_matrix,
    "eigenvalues": lambda m: (m.eigenvalues(2), m.eigenvalues()[:10], m.eigenvalues(N)),
    "eigenvectors_left": lambda m: (abs(m.eigenvectors_left(3)), abs(m.eigenvectors_left()[:4])),
    "eigenvectors_right": lambda m: [abs(m.eigenvectors_right(k)[:, :4]) for k in (2, None)],
    "empirical_koopman_model": lambda m: m.empirical_koopman_model.singular_values,
    "expectation": lambda m: m.expectation(A),
    "fingerprint_correlation": lambda m: [m.fingerprint_correlation(A, B, k) for k in (None, 3)],
    "fingerprint_relaxation": lambda m: [m.fingerprint_relaxation(P0, A, k) for k in (None, 3)],
    "koopman_model": lambda m: m.koopman_model.singular_values,
    "mfpt": lambda m: m.mfpt([0, 1], [11]),
    "pcca": lambda m: [by_set(m.pcca(n)) for n in (1, 2)],
    "propagate": lambda m: [m.propagate(P0, k) for k in (0, 4, 10**4)],
    "reactive_flux": lambda m: m.reactive_flux([0], [11]).net_flux,
    "relaxation": lambda m: [
        m.relaxation(P0, A),
        m.relaxation(P0, A, maxtime=9),
        m.relaxation(P0, A, maxtime=5000, k=3),
    ],
    "score": lambda m: [m.score(r=r, dim=dim) for r in (1, 2, "E") for dim in (None, 3)],
    "select": selected,
    "state_symbols": lambda m: (m.state_symbols(), m.state_symbols(1)),
    "submodel": submodel,
    "timescales": lambda m: (m.timescales(1), m.timescales()[:9]),
    "to_koopman_model": lambda m: m.to_koopman_model(False).singular_values,
    "update_stationary_distribution": reweighted,
    "update_transition_matrix": replaced,
}
ATTRIBUTES = """count_fraction count_fractions current_model has_count_model is_real lagtime
    n_connected_msms n_states reversible state_fraction state_fractions stationary
    stationary_distribution transition_matrix transition_matrix_tolerance"""
CALLS |= {name: lambda m, name=name: getattr(m, name) for name in ATTRIBUTES.split()}
TESTED_APART = """ck_test compute_state_indices compute_trajectory_weights get_params hmm ncv
    n_eigenvalues set_params simulate sparse"""


@pytest.fixture(scope="module")
def gapped(dtrajs):
    paths = [path[:1500].copy() for path in dtrajs[::3]]
    for path in paths:
        path[::51] = -1
    return [*paths, np.array([20, 20, 20, 20, 21, 21, 21, 21] * 3)]


@pytest.fixture(params=[False, True], ids=["dense", "sparse"])
def model(request, gapped):
    return MSM(LAG, sparse=request.param, weights="counts").fit_fetch(gapped)


@pytest.fixture
def plain(model):
    counts = [
        TransitionCountModel(
            dense(c.count_matrix),
            c.counting_mode,
            LAG,
            c.state_histogram,
            c.state_symbols,
            dense(c.count_matrix_full),
            c.state_histogram_full,
        )
        for c in model.count_models
    ]
    matrices = [dense(result.transition_matrix) for result in model.solver_results]
    pis = [result.stationary_distribution for result in model.solver_results]
    return MarkovStateModelCollection(matrices, pis, True, counts, 1e-8)


def assert_same(ours, theirs):
    if isinstance(theirs, list | tuple):
        for mine, other in zip(ours, theirs, strict=True):
            assert_same(mine, other)
    else:
        np.testing.assert_allclose(dense(ours), dense(theirs), rtol=1e-6, atol=1e-9)


def test_no_member_is_left_out():
    public = {name for name in dir(MarkovStateModelCollection) if not name.startswith("_")}
    assert public | {"__pow__"} == {*CALLS, *TESTED_APART.split()}


@pytest.mark.parametrize("name", CALLS)
def test_it_gives_deeptimes_dense_result(model, plain, name):
    assert_same(CALLS[name](model), CALLS[name](plain))


def test_members_that_describe_the_model(model):
    assert model.n_eigenvalues == len(model.eigenvalues()) == (10 if model.sparse else N)
    assert model.ncv is None and model.sparse == sparse.issparse(model.transition_matrix)
    assert model.set_params(settings={"lagtime": 7}).get_params()["settings"] == {"lagtime": 7}


def test_frames_are_found_and_weighted_around_the_gaps(model, gapped):
    for owner, labels in ((model, range(N)), (model.submodel([9, 10, 11]), [9, 10, 11])):
        for label, found in zip(labels, owner.compute_state_indices(gapped), strict=True):
            places = [
                (k, t) for k, path in enumerate(gapped) for t in np.flatnonzero(path == label)
            ]
            np.testing.assert_array_equal(found, places)
    assert len(model.compute_state_indices(gapped[0])[0]) == np.sum(gapped[0] == 0)
    frames, weights = map(np.concatenate, (gapped, model.compute_trajectory_weights(gapped)))
    assert_same(np.bincount(frames + 1, weights)[: N + 1], np.r_[0, model.stationary_distribution])


def test_the_score_skips_unassigned_frames(model, gapped):
    assert model.score(gapped[:-1]) == pytest.approx(model.score())


def test_frames_take_the_last_state_where_the_fit_did(dtrajs):
    filled = np.repeat(dtrajs[0][:800], 2)
    gapped = np.where(np.arange(1600) % 2, -1, filled)
    model = MSM(unassigned="last", check_kinetics=False).fit_fetch(gapped)
    assert model.score(gapped) == model.score(filled)
    assert model.hmm(gapped, 2).likelihood == model.hmm(filled, 2).likelihood
    assert_same(*map(model.compute_trajectory_weights, (gapped, filled)))


def test_the_hmm_is_deeptimes(model, plain, dtrajs):
    runs = [path[:600].copy() for path in dtrajs[:12:4]]
    (estimator, ours), theirs = model.hmm(runs, 2, return_estimator=True), plain.hmm(runs, 2)
    assert ours.lagtime == estimator.lagtime == LAG
    assert_same(ours.transition_model.timescales(), theirs.transition_model.timescales())
    assert ours.likelihood == pytest.approx(theirs.likelihood)


def test_the_hmm_counts_the_pairs_that_step_over_a_gap(model, plain, dtrajs):
    run = dtrajs[0][:2000].copy()
    even = np.repeat(run[::2], 2)
    run[1::2] = -1
    found = model.hmm(run, 2).transition_model.timescales()
    assert found == pytest.approx(plain.hmm(even, 2).transition_model.timescales(), rel=1e-2)
    with pytest.raises(ValueError, match="labels below 22"):
        model.hmm([0, 1, 50, 1], 2)
    with pytest.raises(ValueError, match="No two assigned"):
        model.hmm([0, 1, -1, -1, 1], 2)


def ring(n):
    """A lazy walk on a ring with chords, whose modes are waves; the first, and its eigenvalue."""
    i, steps = np.arange(n), (1, -1, 37, -37)
    counts = 20 * sparse.eye_array(n) + sum(
        sparse.csr_array((np.full(n, 5.0), (i, (i + step) % n))) for step in steps
    )
    value = 0.5 + np.cos(2 * np.pi * np.array(steps) / n).sum() / 8
    return MSM().fit_from_counts(counts).fetch_model(), np.cos(2 * np.pi * i / n), value


def test_a_model_just_over_the_dense_limit():
    model, wave, value = ring(1001)
    assert model.sparse
    for maxtime in (2000, 10**6):  # by steps, and through the spectrum
        times, series = model.correlation(wave, maxtime=maxtime)
        assert_same(series, value**times / 2)
    times, amplitudes = model.fingerprint_relaxation(np.eye(1001)[0], wave)
    assert len(times) == 1001
    assert amplitudes[np.isclose(times, -1 / np.log(value))].sum() == pytest.approx(1)
    assert model.propagate(np.eye(1001)[0], 2.5) @ wave == pytest.approx(value**2.5)


def test_a_large_model_says_what_to_pass(monkeypatch):
    monkeypatch.setattr(dynamics, "DENSE_IF_NEEDED", 1000)
    model, wave, value = ring(1001)
    for call, advice in (
        (lambda: model.fingerprint_correlation(wave), "Pass k"),
        (lambda: model**0.5, "whole number"),
        (lambda: model.hmm([0, 1, 0], 2), "fewer states"),
        (lambda: model.koopman_model, "sparse=False"),
        (lambda: model.relaxation(wave[:5], wave), "each of the 1001 states"),
        (lambda: model.correlation(wave, maxtime=np.inf), "finite maxtime"),
    ):
        with pytest.raises(ValueError, match=advice):
            call()
    assert model.fingerprint_correlation(wave, k=5)[0].shape == (5,)
    assert_same((model**6).transition_matrix @ wave, value**6 * wave)

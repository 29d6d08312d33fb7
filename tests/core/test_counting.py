import tracemalloc

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from scipy import sparse

import msm_revfix as mr
from msm_revfix import count_transitions
from msm_revfix.core.chains.counting import count_pairs
from msm_revfix.core.chains.dtrajs import Dtrajs, check_dtrajs
from msm_revfix.core.chains.frames import Frames
from tests.references import dense


@pytest.mark.parametrize("mode", ["sliding", "sample", "sliding-effective", "effective"])
@pytest.mark.parametrize("lag", [1, 7])
def test_matches_deeptime(dtrajs, mode, lag):
    expected = TransitionCountEstimator(lag, mode).fit_fetch([d.copy() for d in dtrajs])
    found = count_transitions(dtrajs, lag, count_mode=mode)
    assert isinstance(found, sparse.csr_array)
    np.testing.assert_allclose(found.toarray(), dense(expected.count_matrix), rtol=1e-12)


@pytest.mark.parametrize("n", [700, 2000], ids=["dense tally", "sparse tally"])
def test_many_distinct_pairs_across_chunks(n):
    path = np.random.default_rng(0).integers(-1, n, 1_500_000)
    path[::5] = 0  # one row with every target
    expected = np.zeros((n + 1, n + 1))
    np.add.at(expected, (path[:-3], path[3:]), 1)
    np.testing.assert_array_equal(count_transitions(path, 3).toarray(), expected[:-1, :-1])
    for sliding in (True, False):
        histogram = count_pairs(Dtrajs([path, path[:2]], n), 3, sliding=sliding)[1]
        np.testing.assert_array_equal(histogram, np.bincount(np.r_[path, path[:2]] + 1)[1:])


def test_the_largest_label():
    assert count_transitions([10**7, 10**7, 10**7, 0], 1).data.tolist() == [1, 2]


PATH = [0, 255, 255, 0, 3]


@pytest.mark.parametrize(
    "form",
    [
        PATH,
        [PATH],
        [[], PATH, [3]],
        (np.array(PATH, dtype=np.uint8),),
        np.array(PATH, dtype=np.uint64),
        np.array(PATH, dtype=">i4"),
        np.array(PATH, dtype=np.float32),
        np.array(PATH)[:, None],
        [np.array(PATH)[:, None]],
        [[label] for label in PATH],
        np.array([[0, 255, 255], [255, 0, 3]]),
        np.array([np.array(PATH), np.array([0])], dtype=object),
    ],
)
def test_every_form_of_input(form):
    counts = dict(count_transitions(form, 1).todok().items())
    assert counts == {(0, 255): 1, (255, 255): 1, (255, 0): 1, (0, 3): 1}


def test_a_pair_may_step_over_an_unassigned_frame():
    assert count_transitions([0, -1, 1, 1, -1], 2).toarray().tolist() == [[0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("given", "lag", "cause"),
    [
        ([0, np.nan, 1], 1, "frame 1: NaN"),
        ([[0, 1], [0, 0.5]], 1, "Trajectory 1 holds 0.5"),
        ([0, -2, 1], 1, "only negative label is -1"),
        ([0, 10**12], 1, "largest label allowed"),
        (["a", "b"], 1, "not state labels"),
        ([np.zeros((5, 2))], 1, "discretize"),
        ([], 1, "empty"),
        ("run.txt", 1, "got str"),
        (sparse.eye_array(3), 1, "fit_from_counts"),
        (np.ma.masked_equal([0, 1, 2], 1), 1, "masked"),
        ([0, 1, 0], 0, "at least 1"),
        ([0, 1, 0], 1.5, "whole number"),
        ([0, 1, 0], 3, "longest trajectory has 3"),
    ],
)
def test_bad_input_names_its_cause(given, lag, cause):
    with pytest.raises(ValueError, match=cause):
        count_transitions(given, lag)


def test_the_data_set_is_not_copied():
    path = np.tile(np.arange(50, dtype=np.int64), 200_000)
    count_transitions(path[:100], 1)
    tracemalloc.start()
    counts = count_transitions(path, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts.sum() == len(path) - 1
    assert peak < len(path)  # less than the narrowest copy


@pytest.mark.parametrize("lag", [1, 3])
def test_thousands_of_runs_are_counted_and_resampled_without_crossing_their_ends(lag):
    rng = np.random.default_rng(0)
    runs = [rng.integers(-1, 4, size) for size in rng.integers(1, 12, 4000)]
    result = mr.bootstrap(runs, lag, n_samples=200, random_state=0)
    counts = result.model.count_model
    np.testing.assert_equal(counts.count_matrix, mr.count_transitions(runs, lag).toarray())
    np.testing.assert_equal(counts.state_histogram, np.bincount(np.concatenate(runs) + 1)[1:])
    single = mr.bootstrap(runs, lag, n_samples=200, random_state=0, block_length=None)
    assert (result.n_units, result.resampled, single.resampled) == (200, "blocks", "trajectories")
    spreads = [found.populations.samples.std(axis=0).mean() for found in (result, single)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.15)


@pytest.mark.parametrize("n_states", [30, 6000])
def test_lagged_sums_are_those_of_their_definition(n_states):
    rng = np.random.default_rng(0)
    runs = [rng.integers(-1, n_states, size) for size in (40_000, 3, 9000)]
    frames, values = Frames.of(check_dtrajs(runs)), rng.random((n_states + 1, 3))
    states = np.arange(1, len(frames.labels))
    inside = values[frames.labels[states]]
    mass, change = frames.lagged_sums(
        states, inside[:, :2], inside, (2, 7), frames.even_cuts(None, 4), 3
    )
    triples = np.concatenate([np.c_[run[:-7], run[2:-5], run[7:]][::3] for run in runs[::2]])
    first, middle, last = values[triples[(triples > frames.labels[0]).all(axis=1)].T]
    np.testing.assert_allclose(mass.sum(axis=0), first[:, :2].T @ middle)
    np.testing.assert_allclose(change.sum(axis=0), first[:, :2].T @ (middle - last))

"""Adaptive sampling: where the next runs start, and how such runs are read."""

import csv
import json
import runpy
from pathlib import Path

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.adaptive.allocation import passage_needs, timescale_needs
from msm_revfix.core.chains.rough import RoughChain
from tests.command import run_command
from tests.md.systems import boxed, solvated_complex
from tests.references import walks

EXAMPLES = Path(__file__).parents[2] / "examples"
X = np.linspace(-1.4, 1.4, 21)
RISE = np.diff(6 * (X**2 - 1) ** 2 + 0.3 * X)
MATRIX = (np.diag(np.exp(-RISE.clip(0)), 1) + np.diag(np.exp(RISE.clip(None, 0)), -1)) / 2
MATRIX += np.diag(1 - MATRIX.sum(axis=1))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def runs_from(starts, n_frames=20, seed=0):
    return list(walks(MATRIX, np.asarray(starts), n_frames, np.random.default_rng(seed)))


EVERYWHERE = runs_from(np.arange(21).repeat(40))


@pytest.fixture(scope="module")
def campaigns():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES / "benchmarks")
        yield __import__("campaigns")


def test_the_needs_give_the_scatter_of_repeated_counts():
    from scipy.sparse import csr_array

    rng, n = np.random.default_rng(0), 20_000
    chain, ends = RoughChain.of(csr_array(n * MATRIX)), (np.arange(4), np.arange(17, 21))
    found = []
    for _ in range(200):
        drawn = RoughChain.of(csr_array(rng.multinomial(n, MATRIX).astype(float)))
        steps = np.linalg.solve(np.eye(17) - drawn.matrix.toarray()[:17, :17], np.ones(17))
        found.append([drawn.modes[0][0], steps[3]])
    needs = timescale_needs(chain)[:, 0], passage_needs(chain, *ends)[:, 0]
    assert np.log(found).std(axis=0) == pytest.approx(np.sqrt(np.sum(needs, axis=1) / n), rel=0.15)


def test_the_runs_go_to_the_barrier_and_keep_their_promise():
    plan = mr.next_runs(EVERYWHERE, 1000, 20, lagtime=1)
    assert [EVERYWHERE[run][frame] for run, frame in plan.frames] == plan.states.tolist()
    aimed = plan.states[np.array(plan.reasons) == "limits the slowest timescale"]
    assert len(aimed) == 850 and np.mean(np.abs(X[aimed]) < 0.6) > 0.9
    after = mr.next_runs(EVERYWHERE + runs_from(plan.states, seed=1), 1, 20, lagtime=1)
    now, expected, found = (
        np.log(b / a) for a, b in (plan.interval, plan.expected_interval, after.interval)
    )
    assert expected < 0.7 * now and found == pytest.approx(expected, rel=0.1)


def test_a_passage_is_sampled_on_its_way_up():
    there, back = (
        mr.next_runs(EVERYWHERE, 200, 20, lagtime=1, source=a, target=b)
        for a, b in ((3, 17), (17, 3))
    )
    assert np.median(there.states) < 10 < np.median(back.states)
    assert there.aim == "the passage time" and there.interval[0] < there.value < there.interval[1]


@pytest.mark.parametrize(
    ("runs", "ends"),
    [
        ([[0, 0, 0]], {}),
        ([[0, 1, 2, 3]], {}),
        (runs_from([3] * 20), {}),
        (runs_from([3] * 20), {"source": 3, "target": 17}),
        (runs_from([3, 17] * 10), {}),
        ([[0, 1, 0, 1, -1, 0, 7, 7, 7, 7]], {}),
    ],
    ids=["one state", "no way back", "one well", "an end unseen", "two apart", "a trap"],
)
@pytest.mark.parametrize("lag", [1, "auto"])
def test_a_first_round_is_enough(runs, ends, lag):
    plan = mr.next_runs(runs, 12, 20, lagtime=lag, **ends)
    assert [runs[run][frame] for run, frame in plan.frames] == plan.states.tolist()
    assert len(plan.reasons) == 12 and plan.states.min() >= 0 and "run" in str(plan)


def test_exploring_crosses_a_barrier_that_plain_runs_do_not():
    runs = runs_from([3] * 10)
    for k in range(12):
        runs += runs_from(mr.next_runs(runs, 10, 20, lagtime=1, random_state=k).states, seed=k)
    assert np.max(runs) > 15 > np.max(runs_from([3] * 130))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"n_runs": 0}, "n_runs"),
        ({"length": "5 ns"}, "length"),
        ({"length": 3, "lagtime": 5}, "length"),
    ],
)
def test_bad_requests_are_refused(options, name):
    with pytest.raises(mr.InputError, match=name):
        mr.next_runs(EVERYWHERE, **{"n_runs": 5, "length": 20} | options)


def test_the_structures_have_every_atom_and_the_box(tmp_path):
    run = boxed(solvated_complex(40))
    run.time = 7 + 2.0 * np.arange(40)
    run.save(path := str(tmp_path / "run.xtc"))
    data = mr.Dataset.from_md(path, run.topology, n_states=4, stride=2, frame_time="2 ps")
    plan = mr.next_runs(data, 3, "20 ps")
    table, *structures = plan.write(tmp_path / "next")
    structures = [name for name in structures if name.endswith(".pdb")]
    with open(table) as file:
        rows = list(csv.DictReader(file))
    assert plan.length == 5 and len(structures) == 3
    for row, (_, frame), name in zip(rows, plan.frames, structures, strict=True):
        assert (int(row["frame"]), float(row["time stamp (ps)"])) == (2 * frame, 7 + 4 * frame)
        found = mdtraj.load(name)
        moves = (found.xyz[0] - run.xyz[2 * frame]) @ np.linalg.inv(run.unitcell_vectors[2 * frame])
        np.testing.assert_allclose(moves, moves.round(), atol=1e-3)  # whole box vectors
        np.testing.assert_allclose(
            found.unitcell_lengths[0], run.unitcell_lengths[2 * frame], atol=1e-3
        )


def test_the_command_says_that_solvent_is_missing(tmp_path):
    files = EXAMPLES / "data" / "alanine-1.xtc", EXAMPLES / "data" / "alanine.pdb"
    mr.Dataset.from_md(*files, n_states=10, frame_time="1 ps").write(tmp_path / "fit")
    words = [
        "next",
        tmp_path / "fit",
        "--runs",
        2,
        "--length",
        "0.01ns",
        "--out",
        tmp_path / "next",
    ]
    result = run_command(*words, "--json")
    found = json.loads(result.stdout)
    assert found["length"] == 10 and len(found["written"]) == 5 and "no water" in result.stderr


def test_the_verdict_says_how_much_more_and_where():
    study = mr.run_study(np.repeat([0, 1] * 4, [300, 200, 100, 400, 500, 100, 200, 300]))
    assert "times as much" in study.verdict["Sampling"].text
    assert "next_runs" in study.verdict["Sampling"].text
    assert study.next_runs(2, 10).value == pytest.approx(study.to_dict()["timescales"][0])


def test_the_plan_starts_from_the_report_and_aims_at_what_it_finds_too_rare(tmp_path):
    rng = np.random.default_rng(1)
    flips = np.cumsum(rng.random((30, 1500)) < 2e-4, axis=1) + rng.integers(2, size=(30, 1))
    study = mr.run_study(list(10 * (flips % 2) + rng.geometric(0.5, flips.shape).clip(max=10)))
    found = study.to_dict()
    assert str(study.verdict).count("next_runs") == 1
    study.write(tmp_path)
    for source in (study, mr.load_results(tmp_path)):
        plan = source.next_runs(10, 1000)
        assert plan.interval == pytest.approx(
            (found["timescales_low"][0], found["timescales_high"][0])
        )
        assert plan.interval[0] < plan.expected_interval[0] < plan.value
        assert plan.reasons.count("limits the slowest timescale") == 5


def test_a_saved_study_keeps_the_ends_that_it_was_given(tmp_path):
    study = mr.run_study(EVERYWHERE, source=17, target=3)
    study.write(tmp_path)
    plan, paths = mr.load_results(tmp_path).next_runs(10, 20), study.paths()
    assert plan.aim == "the passage time"
    assert plan.interval == pytest.approx((paths.mfpt_low, paths.mfpt_high))


def test_a_campaign_is_read_rightly_from_features_and_from_coarse_labels(campaigns):
    system, rng = campaigns.Valley.drawn(3), np.random.default_rng(3)
    sites = campaigns.campaign(system, campaigns.least_counts, 100, 12, rng)
    data = mr.Dataset.from_features(system.features(sites, 2, rng))
    assert "refined" in data.notes[-1]
    labels = list(system.states(sites, 12))
    for given, factor in ((data, 1.5), (labels, 2)):
        study = mr.run_study(given, n_samples=20)
        assert abs(np.log(study.to_dict()["timescales"][0] / system.slowest)) < np.log(factor)
        assert study.verdict["Barrier"].level == "skipped"
    assert mr.RiemannianReversibleMSM().fit_fetch(labels).timescales(1)[0] < system.slowest / 5


def test_runs_too_short_for_a_passage_raise_no_alarm():
    pi = mr.stationary_distribution(MATRIX)
    starts = np.random.default_rng(0).choice(21, 40_000, p=np.sqrt(pi) / np.sqrt(pi).sum())
    check = mr.run_study(runs_from(starts, 8, seed=1), 1).verdict["Passage"]
    assert check.level == "skipped" and "too short" in check.text, check.text


def test_the_loop_with_openmm_runs():
    pytest.importorskip("openmm")
    data = runpy.run_path(str(EXAMPLES / "adaptive_alanine.py"))["adaptive"](2, 4, 10)
    assert list(map(len, data.dtrajs)) == [10] * 8


def test_short_runs_that_hold_far_more_passages_than_the_model_raise_an_alarm(campaigns):
    system = __import__("lattices").HIDDEN["double well, 20 bins at 45 degrees"]()
    study = mr.run_study(system.runs(20_000, 50, np.random.default_rng(9045)), random_state=9045)
    assert study.to_dict()["timescales"][0] < 0.7 * system.slowest
    assert study.verdict["Passage"].level == "caution"

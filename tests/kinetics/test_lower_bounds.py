"""What a study says where the data give only a lower bound on a timescale, or no kinetics."""

import numpy as np
import pytest

import msm_revfix as mr
from tests.references import double_well, metropolis, walks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def seen_once():
    rng = np.random.default_rng(0)
    return np.repeat([0, 1], [30_000, 20_000]) ^ (rng.random(50_000) < 0.01)


def seen_one_way():
    """A quarter of the runs cross once, on states that overlap."""
    rng = np.random.default_rng(14)
    crossed = np.arange(570) > rng.exponential(2000, (50, 1))
    noise = [np.convolve(rng.normal(size=579), np.ones(10) / 10**0.5, "valid") for _ in crossed]
    return list(np.clip(np.round(3 + 4 * crossed + 0.7 * np.array(noise)), 0, 10).astype(int))


def still_rising():
    matrix, rng = metropolis(double_well(40, 3))[0].toarray(), np.random.default_rng(0)
    return list(walks(matrix, rng.integers(40, size=40_000), 12, rng) // 10)


@pytest.mark.parametrize(
    ("make", "least", "most"),
    [(seen_once, 3000, 30_000), (seen_one_way, 300, 2000), (still_rising, 300, 1500)],
)
def test_the_headline_the_json_and_the_figure_give_a_bound(make, least, most):
    study = mr.run_study(make(), n_samples=20)
    found = study.to_dict()
    assert least < found["slowest_at_least"] == found["timescales_low"][0] < most
    assert found["timescales_high"][0] is None and not study.lag_choice.converged
    assert study.verdict["Lag"].level == "caution" and "at least" in study.verdict["Lag"].text
    assert "takes <strong>at least" in study._repr_html_()
    legend = study.figures["timescales"].axes[0].get_legend()
    assert "t1 is a lower bound" in [text.get_text() for text in legend.get_texts()]


def test_many_events_give_a_value(dtrajs):
    study = mr.run_study(dtrajs, n_samples=20)
    assert study.to_dict()["slowest_at_least"] is None and not study.timescales.is_lower_bound.any()


@pytest.mark.parametrize("delay", [1, 10, 100, "auto"])
def test_no_delay_gives_less_than_the_plain_estimates_at_longer_lags_allow(delay):
    """Recrossings on three scales, so that the timescale creeps up with the lag."""
    rng, n = np.random.default_rng(0), 1_000_000
    path = np.cumsum(rng.random(n) < 1 / 4000) % 2
    for length in (2, 20, 200):
        path ^= np.repeat(rng.random(n // length) < 0.02, length)
    plain = mr.bootstrap(path, 2000, random_state=0).timescales
    model = mr.RiemannianReversibleMSM(1, delay=delay).fit_fetch(path)
    assert 0.9 * plain.low[0] < model.timescales(1)[0] < 2600


def test_a_given_lag_keeps_the_delay(hidden):
    study = mr.run_study(hidden.runs, 2, n_samples=0)
    assert study.model.timescales(1)[0] == pytest.approx(hidden.slowest, rel=0.1)


@pytest.mark.parametrize("lag", ["auto", 5])
def test_frames_without_time_order_fail_and_give_no_ratio_of_rates(lag):
    rng = np.random.default_rng(0)
    systems = {name: (rng.random(5000) < share) * 1 for name, share in (("a", 0.5), ("b", 0.1))}
    found = mr.compare_systems(systems, lagtime=lag, n_sets=2)
    check = found.studies["a"].verdict["Lag"]
    assert check.level == "fail" and "replica exchange" in check.text
    assert np.isnan(found.rate_ratios["b"].value).all()
    assert found.free_energy_changes["b"].value[1] == pytest.approx(np.log(9), abs=0.2)


def test_the_report_has_one_passage_time_for_a_pair_of_sets(dtrajs):
    study = mr.run_study(dtrajs, n_samples=20, n_sets=2)
    paths = study.paths()
    source = 0 if paths.source[0] in study.sets[0] else 1
    assert len(paths.source) < len(study.sets[source])
    assert study.sets.passage_times[source, 1 - source] == pytest.approx(paths.mfpt)
    assert study.sets.passage_times_low[source, 1 - source] == pytest.approx(paths.mfpt_low)


def test_a_check_that_cannot_be_made_is_no_pass(dtrajs):
    verdict = mr.run_study(dtrajs, n_samples=20).verdict
    assert verdict["States"].level == "skipped" and verdict.level == "pass"
    assert "that could be made" in verdict.headline


def test_runs_that_end_before_the_recrossings_do_get_a_wider_interval():
    """The second hidden flip, of 15 frames, blurs the labels for longer than a delay can reach."""
    rng, n_runs = np.random.default_rng(0), 6000

    def flips(time):
        return (
            rng.integers(2, size=(n_runs, 1)) + np.cumsum(rng.random((n_runs, 15)) < 0.5 / time, 1)
        ) % 2

    slow, blur = flips(100), flips(15) * (rng.random((n_runs, 1)) < 0.1)
    runs = list(slow ^ blur ^ (rng.random(slow.shape) < 0.05))
    chosen = mr.bootstrap(runs, 1, delay="auto", n_timescales=1, random_state=0).timescales
    delay = mr.choose_lag(runs).delay
    given = mr.bootstrap(runs, 1, delay=delay, n_timescales=1, random_state=0).timescales
    assert chosen.value == given.value and chosen.high > 1.05 * given.high

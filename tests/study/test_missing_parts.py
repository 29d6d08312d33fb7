"""A study goes on without the parts that its model lacks, and says why."""

import numpy as np
import pytest

import msm_revfix as mr


def test_a_study_without_sets_is_still_written(dtrajs, monkeypatch, tmp_path):
    def broken(*arguments, **keywords):
        raise RuntimeError("no simplex")

    monkeypatch.setattr("msm_revfix.msm.pcca.pcca", broken)
    study = mr.run_study(dtrajs, 2, n_samples=0)
    study.write(tmp_path)
    found = study.to_dict()
    assert study.sets is None and found["paths"] is None and found["set_populations"] == []
    assert "no simplex" in str(study) and "no simplex" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    with pytest.raises(ValueError, match="no macrostates"):
        study.paths(0, 11)


def test_more_sets_than_states_are_refused(dtrajs):
    with pytest.raises(ValueError, match="3 macrostates of 2 states"):
        mr.run_study([labels // 6 for labels in dtrajs], 2, n_sets=3, n_samples=0)


def test_an_end_that_the_model_lacks_costs_the_pathways_and_the_rates(dtrajs):
    study = mr.run_study(dtrajs, 2, source=0, target=40, concentration="1mM", n_samples=0)
    assert study.binding is None and "none of the labels" in study.verdict["Binding"].text
    assert study.sets.populations.sum() == pytest.approx(1) and study.sets.populations_low is None


def test_the_sets_of_a_study_have_the_intervals_of_its_json(dtrajs):
    study = mr.run_study(dtrajs, 2, n_samples=10)
    sets, found = study.sets, study.to_dict()
    np.testing.assert_array_equal(sets.populations_low, found["set_populations_low"])
    assert (
        sets.passage_times[0, 1]
        < sets.passage_times_high[0, 1]
        == found["passage_times_high"][0][1]
    )
    assert f"[{sets.populations_low[0]:.1%}, " in str(sets)

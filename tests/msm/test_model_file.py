from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from tests.references import dense

# Written by the first release. Never regenerate it: it stands for the files that users have.
VERSION_1 = Path(__file__).parents[1] / "data" / "model-v1.npz"


def test_a_version_1_file_opens_whole():
    model = mr.load(VERSION_1)
    assert model.populations() == pytest.approx({10: 0.5, 40: 0.5})
    np.testing.assert_allclose(model.transition_matrix, [[1 / 3, 2 / 3], [2 / 3, 1 / 3]])
    np.testing.assert_array_equal(model.count_model.count_matrix, [[1, 2], [2, 1]])
    assert (model.lagtime, model.count_model.counting_mode) == (2, "sliding-effective")
    assert (model.settings["weights"], model.metadata) == ("counts", {"note": "café"})
    assert isinstance(model.fit_warnings[0], mr.DroppedStatesWarning)
    assert model.solver_results[0].converged
    assert model.state_symbols(1).tolist() == [7]


def test_a_version_2_file_opens_whole_and_survives_another_save(tmp_path):
    mr.save(mr.load(VERSION_1.with_name("model-v2.npz")), tmp_path / "again")
    model = mr.load(tmp_path / "again")
    record = model.delay_correction
    np.testing.assert_allclose([record.before[0], record.after[0]], [17.00617492, 44.67964326])
    assert model.timescales(1)[0] == pytest.approx(44.67964326) and record.population_shift == 0
    assert model.stationary_distribution[0] == pytest.approx(0.21126956)
    assert (model.settings["delay"], model.settings["correct_populations"]) == (3, False)
    assert model.metadata == {"note": "version 2"} and model.state_symbols(1).tolist() == [7, 9]


def test_a_version_1_file_with_a_prescribed_pi_survives_another_save(tmp_path):
    mr.save(mr.load(VERSION_1.with_name("model-v1-prescribed.npz")), tmp_path / "again")
    model = mr.load(tmp_path / "again")
    assert model.sparse and model.populations() == {3: 0.5, 5: 0.5}
    assert model.count_model.state_histogram_full.tolist() == [6, 0, 5, 2, 0, 3]
    assert model.count_model.count_matrix_full.toarray()[0].tolist() == [2, 0, 3, 0, 0, 0]
    assert model.settings["weights"] is None and model.delay_correction is None
    assert len(mr.RiemannianReversibleMSM(**model.settings).stationary_distribution_constraint) == 6


@pytest.mark.parametrize(
    "params",
    [{}, {"sparse": True}, {"stationary_distribution_constraint": np.full(15, 1 / 15)}],
)
def test_round_trip(dtrajs, tmp_path, params):
    msm = mr.RiemannianReversibleMSM(3, check_kinetics=False, **params)
    model = msm.fit_fetch([*dtrajs, [13, 14] * 9])
    mr.save(msm, tmp_path / "model")
    again = mr.load(tmp_path / "model")
    np.testing.assert_equal(again.settings, model.settings)
    for k in (0, 1):
        model.select(k)
        again.select(k)
        assert again.populations() == model.populations() and again.sparse == model.sparse
        np.testing.assert_array_equal(
            dense(again.transition_matrix), dense(model.transition_matrix)
        )
        assert repr(again.solver_results[k]) == repr(model.solver_results[k])
        for name in ("count_matrix", "count_matrix_full", "state_histogram"):
            np.testing.assert_array_equal(
                *(dense(getattr(m.count_model, name)) for m in (model, again))
            )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 5}, "Upgrade"),
        ({"format": "other"}, "not a model file"),
        ({"labels": [1, 1, 1]}, "damaged"),
        ({"transitions_data": np.ones(5)}, "damaged"),
        ({"counts_indices": np.full(6, 10**6)}, "damaged"),
        ({"about": "{"}, "damaged"),
        ({"about": np.array([{}])}, "pickled"),
    ],
)
def test_a_newer_or_altered_file_is_refused(tmp_path, change, cause):
    with np.load(VERSION_1) as arrays:
        np.savez(tmp_path / "bad.npz", **dict(arrays) | change)
    with pytest.raises(ValueError, match=rf"bad\.npz.*{cause}"):
        mr.load(tmp_path / "bad.npz")


def test_damage_anywhere_is_noticed_or_harmless(tmp_path):
    data, path = VERSION_1.read_bytes(), tmp_path / "bad.npz"
    expected = mr.load(VERSION_1).transition_matrix
    for place in range(0, len(data), 23):
        for bad in (data[:place], data[:place] + bytes([data[place] ^ 255]) + data[place + 1 :]):
            path.write_bytes(bad)
            try:
                np.testing.assert_array_equal(mr.load(path).transition_matrix, expected)
            except ValueError as error:
                assert "bad.npz" in str(error)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"part")
        raise OSError("no space")

    (path := tmp_path / "model.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="no space"):
        mr.save(mr.load(VERSION_1), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]

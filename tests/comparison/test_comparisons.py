"""Systems are compared on the wells within them, whatever else tells them apart."""

import numpy as np
import pytest
from scipy.signal import lfilter

import msm_revfix as mr
from msm_revfix.comparison.alignment import Alignment, Sequence


def two_wells(rng, n, there, back=0.02):
    stays = np.c_[rng.geometric(there, n // 20), rng.geometric(back, n // 20)].ravel()
    return np.repeat(np.arange(len(stays)) % 2, stays)[:n]


@pytest.mark.parametrize("shift", [3, 20])
def test_a_shifted_vibration_is_no_set(shift):
    def features(there, offset):
        wells = two_wells(rng, 60_000, there) + 0.15 * rng.normal(size=60_000)
        return np.c_[wells, offset + lfilter([0.8], [1, -0.6], rng.normal(size=60_000))]

    rng = np.random.default_rng(1)
    runs = {"wild type": features(0.005, 0), "mutant": features(0.02, shift)}
    systems = {name: mr.Dataset.from_features(run) for name, run in runs.items()}
    found = mr.compare_systems(systems, n_samples=20)
    assert found.free_energy_changes["mutant"].value[1] == pytest.approx(-np.log(4), abs=0.25)
    assert found.rate_ratios["mutant"].value[[0, 1], [1, 0]] == pytest.approx([4, 1], rel=0.25)
    study = found.studies["mutant"]
    assert study.average("column 2").value == pytest.approx(shift, abs=0.1)
    assert np.mean(study.dataset.assign(runs["mutant"])[0] == study.dataset.dtrajs[0]) > 0.999


def test_rates_are_compared_in_time_and_not_in_frames():
    rng = np.random.default_rng(0)
    systems = {
        "often": mr.Dataset.from_states(two_wells(rng, 100_000, 0.02), frame_time="100 ps"),
        "seldom": mr.Dataset.from_states(two_wells(rng, 100_000, 0.02)[::2], frame_time="0.2 ns"),
    }
    ratios = mr.compare_systems(systems, n_samples=0).rate_ratios["seldom"].value
    assert ratios[[0, 1], [1, 0]] == pytest.approx([1, 1], rel=0.12)
    systems["seldom"] = mr.Dataset.from_states(systems["seldom"].dtrajs)
    with pytest.raises(mr.InputError, match="frame times differ"):
        mr.compare_systems(systems)


def test_a_new_comparison_removes_the_systems_of_the_last_one(tmp_path):
    rng = np.random.default_rng(0)
    for names in ("abc", "ax"):
        found = mr.compare_systems({k: two_wells(rng, 3000, 0.02) for k in names}, n_samples=0)
        written = found.write(tmp_path, overwrite=True)
    assert sorted(written) == sorted(str(path) for path in tmp_path.rglob("*") if path.is_file())
    assert written[0].endswith("comparison.html") and mr.load_results(tmp_path / "1-x").model


def sequence(text, first=1):
    kinds = text.split()
    numbers = first + np.arange(len(kinds))
    return Sequence(
        [f"{kind}{k}" for kind, k in zip(kinds, numbers, strict=True)], np.array(kinds), numbers
    )


def test_residues_are_matched_across_a_deletion_a_mutation_and_other_numbers():
    wild = sequence("MET LYS THR GLU VAL ARG GLN ILE PHE ASN SER TRP LEU")
    found = Alignment.of(
        {"wild": wild, "mutant": sequence("MET LYS ALA GLU VAL ARG ILE PHE ASN SER TRP LEU", 101)}
    )
    places = found.places
    assert places["mutant"]["TRP111"] == places["wild"]["TRP12"]
    assert found.mutated == {places["wild"]["THR3"]} == {places["mutant"]["ALA103"]}
    assert "changes THR3 to ALA103; lacks GLN7" in found.notes[0]


def test_a_stride_that_makes_up_for_finer_time_stamps_changes_no_rate(tmp_path):
    rng = np.random.default_rng(0)
    values = two_wells(rng, 20_000, 0.02) + 0.1 * rng.normal(size=20_000)
    table = np.c_[np.arange(20_000), values]
    systems = {}
    for name, rows, stride in (("fine", table, 2), ("coarse", table[::2], 1)):
        np.savetxt(tmp_path / name, rows, header="#! FIELDS time x", comments="")
        systems[name] = mr.Dataset.from_features(tmp_path / name, stride=stride, n_states=6)
    ratios = mr.compare_systems(systems, lagtime=1, n_samples=0).rate_ratios["coarse"].value
    assert ratios[[0, 1], [1, 0]] == pytest.approx([1, 1], rel=0.02)

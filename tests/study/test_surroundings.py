"""What surrounds the molecule of interest, and input that only looks like plain runs."""

import gemmi
import mdtraj
import numpy as np
import pandas as pd
import pytest
import tables
from scipy.io import netcdf_file

import msm_revfix as mr
from tests.references import walk

PER_NM3 = 1 / 0.602214  # mol/L
RECEPTOR = np.c_[
    0.23 * np.cos(np.arange(8) * 1.745), 0.23 * np.sin(np.arange(8) * 1.745), np.arange(8) * 0.15
]
RNG = np.random.default_rng(0)


def add(topology, chain, name, number, atoms):
    residue = topology.add_residue(name, chain, number)
    for atom in atoms:
        topology.add_atom(atom, mdtraj.element.carbon, residue)


def system(ligand, box, more=(), more_xyz=()):
    """A helix of alpha carbons at the origin, a ligand of one atom, and further residues."""
    topology = mdtraj.Topology()
    for number in range(8):
        add(
            topology,
            topology.add_chain() if not number else topology.chain(0),
            "ALA",
            number + 1,
            ["CA"],
        )
    for number, (name, atoms) in enumerate([("LIG", ["C1"]), *more], 9):
        add(topology, topology.add_chain(), name, number, atoms)
    fixed = [
        np.tile(np.reshape(part, (-1, 3)), (len(ligand), 1, 1)) for part in (RECEPTOR, more_xyz)
    ]
    xyz = np.hstack([fixed[0], ligand[:, None], fixed[1]])
    xyz += np.random.default_rng(1).normal(0, 0.01, xyz.shape)
    xyz[:, :, :2] += np.cumsum(np.random.default_rng(2).normal(0, 0.02, (len(xyz), 1, 2)), axis=0)
    ones = np.ones((len(xyz), 3))
    return mdtraj.Trajectory(xyz, topology, None, ones * box, ones * 90)


def binding(data):
    return mr.run_study(data, 1, n_samples=0, temperature=300).binding


def read(runs):
    return mr.Dataset.from_md(runs, ligand="resname LIG", n_states=4, frame_time="1 ns")


def test_k_on_is_that_from_water_beside_a_membrane():
    matrix = np.array([[0.9, 0.05, 0.05], [0.05, 0.95, 0], [0.005, 0, 0.995]])
    path = walk(matrix, 6000)  # water, pocket, bilayer
    places = np.array([[2, 0, 0], [0.6, 0, 0.5], [1, 1, 7]])
    tails = [
        [x, y, 7 + side * 0.15 * k]
        for side in (-1, 1)
        for x in np.arange(0, 4.5, 0.75)
        for y in np.arange(0, 4.5, 0.75)
        for k in range(1, 14)
    ]
    lipids = [("POPC", [f"C{k}" for k in range(13)])] * 72
    data = read(system(places[path], [4.5, 4.5, 14], lipids, tails))
    found = binding(data)
    assert any("membrane, of 72 POPC" in note for note in data.notes)
    assert np.array_equal(data.dtrajs[0] == found.unbound[0], path == 0)
    assert set(found.bound) == set(data.dtrajs[0][path == 1])
    water = found.bulk_fraction * 4.5**2 * 14
    assert water == pytest.approx(4.5**2 * (14 - 2 * 2.85) - 12, rel=0.07)
    counted = np.sum((path[:-1] == 0) & (path[1:] == 1)) / np.sum(path == 0)
    assert found.k_on == pytest.approx(1e9 * counted * water / PER_NM3, rel=0.1)


def test_each_run_has_the_concentration_of_its_own_box(tmp_path):
    runs, bindings, exposure = [], 0, 0
    for side in (6, 10):
        on = 3 / side**3
        path = walk(np.array([[1 - on, on], [0.1, 0.9]]), 10_000, side)
        runs.append(system(np.array([[2.5, 0, 0], [0.6, 0, 0.5]])[path], side))
        bindings += np.sum(np.diff(path) > 0)
        exposure += 1e-9 * np.sum(path == 0) * PER_NM3 / (side**3 - 12)
    read(runs).write(tmp_path)
    for data in (mr.Dataset.from_results(tmp_path), read(runs[:1]).extend(runs[1:])):
        found = binding(data)
        assert found.k_on == pytest.approx(bindings / exposure, rel=0.1)
        assert "216 to 1,000 nm^3" in found.concentration_origin
    assert binding(data.subset([1])).concentration == pytest.approx(PER_NM3 / 1000)


def test_molecules_that_the_features_leave_out_are_named():
    cofactor = ("HEM", [f"C{k}" for k in range(130)])
    run = system(np.tile([3.0, 0, 0], (50, 1)), 9, [cofactor], 4 + RNG.random((130, 3)) / 2)
    notes = mr.Dataset.from_md(run, features="distances", n_states=2).notes
    assert any("leave out further residues (1 HEM)" in note for note in notes)
    chosen = mr.Dataset.from_md(run, features="distances", selection="name CA", n_states=2)
    assert not any("leave out" in note for note in chosen.notes)


def test_a_replica_that_changes_its_temperature_is_refused(tmp_path):
    run, path = system(RNG.random((40, 3)), 9), str(tmp_path / "run.nc")
    run.save(path)
    with netcdf_file(path, "a") as file:
        file.createVariable("temp0", "d", ("frame",))[:] = np.resize([300.0, 350], 40)
    with pytest.raises(mr.InputError, match=r"replica exchange.*300 and 350 K"):
        mr.Dataset.from_md(path, top=run.topology, features="distances", n_states=2)


@pytest.mark.parametrize("top", [None, system(np.zeros((1, 3)), 9).topology])
def test_a_weighted_ensemble_is_refused_by_name(tmp_path, top):
    with tables.open_file(path := tmp_path / "west.h5", "w") as file:
        file.root._v_attrs.west_file_format_version = 9
        file.create_array("/iterations/iter_00000001", "pcoord", np.zeros(3), createparents=True)
    with pytest.raises(mr.InputError, match="WESTPA"):
        mr.Dataset.from_files([path], **({"top": top} if top else {}))


def test_mmcif_has_the_names_under_auth_too(tmp_path):
    run = system(RNG.random((60, 3)), 9, [("NLEU", ["C1", "C2"])], [[3, 3, 3], [3, 3, 3.15]])
    data = mr.Dataset.from_md(run, features="distances", n_states=2)
    mr.run_study(data, 1, n_samples=0, n_sets=2).write(tmp_path)
    block = gemmi.cif.read(str(tmp_path / "set-0.cif")).sole_block()
    for item in ("atom_id", "comp_id"):
        auth, label = (
            list(block.find_values(f"_atom_site.{by}_{item}")) for by in ("auth", "label")
        )
        assert auth == label and auth[-1] in ("C2", "NLEU")


def test_state_files_with_time_steps_that_no_thinning_makes_equal_are_warned_of(tmp_path):
    for step in (4, 10):
        rows = np.c_[step * np.arange(100), RNG.integers(2, size=100)]
        np.savetxt(tmp_path / f"{step}.dat", rows, "%d", header="time state")
    with pytest.warns(mr.InputWarning, match=r"time between frames is 4 in .* but 10 in"):
        mr.Dataset.from_states([tmp_path / "4.dat", tmp_path / "10.dat"], column="state")


def test_a_data_frame_is_read_as_its_file_is(tmp_path):
    table = pd.DataFrame({"run": np.repeat(["a", "b"], 200), "time": np.tile(np.arange(200.0), 2)})
    table = table.assign(phi=RNG.normal(size=400).round(3), **{"metad.bias": RNG.random(400)})
    table.to_csv(tmp_path / "table.csv", index=False)
    with pytest.warns(mr.InputWarning, match="holds a bias"):
        own, saved = (
            mr.Dataset.from_features(x, n_states=3) for x in (table, tmp_path / "table.csv")
        )
    assert len(own.dtrajs) == 2 and np.array_equal(own.dtrajs, saved.dtrajs)
    runs = mr.BiasedRuns.from_plumed(
        table.rename(columns={"metad.bias": "m.rbias"}), bias_unit="kT"
    )
    assert runs.names == ["phi"] and len(runs.coordinates) == 2
    with pytest.raises(mr.InputError, match="'note' does not hold numbers"):
        mr.Dataset.from_features(table.assign(note="x"))

"""MDAnalysis's universes and atom groups must give what the same frames give through mdtraj."""

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from tests.md.systems import boxed, solvated_complex

mda = pytest.importorskip("MDAnalysis")
pytestmark = pytest.mark.filterwarnings("ignore:::MDAnalysis")
PLAIN = {"n_states": 10, "tica": "none"}


@pytest.fixture
def copies(md_trajectories, tmp_path):
    """MDAnalysis writes an index beside each file, so it is not given those of the examples."""
    names = [str(tmp_path / f"run-{k}.xtc") for k in range(2)]
    for name, run in zip(names, md_trajectories, strict=False):
        run[:600].save(name)
    return names


def agreement(one, other):
    return np.mean(np.concatenate(one.dtrajs) == np.concatenate(other.dtrajs))


def test_each_file_of_a_universe_is_a_run(copies, top):
    universe = mda.Universe(top, copies)
    universe.trajectory[17]
    data = mr.Dataset.from_md(universe, **PLAIN)
    assert data.sources == ["Trajectory 0 (run-0.xtc)", "Trajectory 1 (run-1.xtc)"]
    assert agreement(data, mr.Dataset.from_md(copies, top, **PLAIN)) > 0.99
    assert agreement(data, mr.Dataset.from_md(copies, universe, **PLAIN)) > 0.99
    assert universe.trajectory.frame == 17


def test_an_h5md_file_is_read_through_a_universe(copies, top, tmp_path):
    pytest.importorskip("h5py")
    universe = mda.Universe(top, copies[0])
    name = str(tmp_path / "run.h5md")
    with mda.Writer(name, len(universe.atoms), velocities=False, forces=False) as writer:
        for _ in universe.trajectory:
            writer.write(universe)
    data = mr.Dataset.from_md(mda.Universe(top, name), skip=5, stride=2, **PLAIN)
    assert agreement(data, mr.Dataset.from_md(copies[0], top, skip=5, stride=2, **PLAIN)) > 0.99


def test_an_atom_group_is_made_whole_and_is_in_nanometres(tmp_path):
    whole = solvated_complex(30)
    whole[0].save(str(tmp_path / "top.pdb"))
    boxed(whole).save(str(tmp_path / "run.trr"))
    group = mda.Universe(tmp_path / "top.pdb", str(tmp_path / "run.trr")).select_atoms("chainID B")
    data = mr.Dataset.from_md(group, features=mdtraj.compute_rg, n_states=2)
    chain = whole.atom_slice(whole.topology.select("chainid 1"))
    found = mr.run_study(data, 1, n_samples=0).average(mdtraj.compute_rg).value
    assert found == pytest.approx(mdtraj.compute_rg(chain).mean(), rel=1e-3)

import bz2
import gzip
import lzma
import struct
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from scipy.io import netcdf_file

import msm_revfix as mr
from msm_revfix.md.files import each_frame, first_frames
from msm_revfix.md.log import FileLog, notes_and_warnings
from msm_revfix.md.structure_files import write_models
from tests.md.systems import BOX, boxed, saved, solvated_complex, structures

RUN = boxed(solvated_complex(6))
PAIRS = [(0, 47), (0, 95), (3, 110), (100, 137)]  # within a chain, and between molecules
EXPECTED = mr.DistanceFeatures(pairs=PAIRS).fit_transform(RUN)


def review(*logs_and_frame_time):
    return tuple(list(map(str, found)) for found in notes_and_warnings(*logs_and_frame_time))


def distances(path, top=RUN.topology, **options):
    return mr.DistanceFeatures(pairs=PAIRS, top=top, **options).fit_transform(path)


def logged(path, stride=1):
    featurizer, log = mr.DistanceFeatures(pairs=PAIRS, top=RUN.topology, stride=stride), FileLog()
    return np.concatenate(list(featurizer.fit(path)._feature_chunks(path, 0, log))), log


@pytest.fixture(params=["netCDF4", "SciPy"])
def netcdf_library(request, monkeypatch):
    if request.param == "SciPy":
        monkeypatch.setitem(sys.modules, "netCDF4", None)
    else:
        pytest.importorskip("netCDF4")


def trr_frame(step, frame, kind):
    width, n = np.dtype(kind).itemsize, RUN.n_atoms
    blocks = [[step, 0], BOX if frame is None else RUN.unitcell_vectors[frame]]
    blocks += [np.ones((n, 3))] if frame is None else [RUN.xyz[frame], np.ones((n, 3))]
    sizes = 0, 0, 9 * width, 0, 0, 0, 0, (frame is not None) * 3 * n * width, 3 * n * width, 0
    head = struct.pack(">3i12s13i", 1993, 13, 12, b"GMX_trn_file", *sizes, n, step, 0)
    return head + b"".join(np.array(block, kind).tobytes() for block in blocks)


@pytest.mark.parametrize("kind", [">f4", ">f8"])
def test_trr_frames_without_positions_are_skipped(tmp_path, kind):
    path = tmp_path / "run.trr"
    path.write_bytes(b"".join(trr_frame(k, k // 2 if k % 2 else None, kind) for k in range(12)))
    found, log = logged(path, stride=2)
    np.testing.assert_allclose(found, EXPECTED[::2], atol=1e-5)
    assert log.used_frames().tolist() == [1, 5, 9]
    assert review([log], 2) == ([f"{path} (6 frames): frames without positions are skipped."], [])
    np.testing.assert_array_equal(next(each_frame(path, RUN.topology, "", [9])).xyz[0], RUN.xyz[4])
    path.write_bytes(trr_frame(0, None, kind))
    with pytest.raises(ValueError, match="holds no positions"):
        distances(path)


@pytest.mark.parametrize("columns", ["x y z", "xs ys zs", "xsu ysu zsu"])
def test_lammps_coordinates_are_rescaled_and_sorted(tmp_path, columns):
    lines, low = [], np.array([-5, 2, 7])
    for step, (xyz, box) in enumerate(zip(10 * RUN.xyz, 10 * RUN.unitcell_vectors, strict=True)):
        (xy, xz, yz), high = box[[1, 2, 2], [0, 0, 1]], low + box.diagonal()
        lines += ["ITEM: TIMESTEP", step, "ITEM: NUMBER OF ATOMS", len(xyz)]
        lines += ["ITEM: BOX BOUNDS xy xz yz pp pp pp", f"{low[0] + xz} {high[0] + xy} {xy}"]
        lines += [f"{low[1]} {high[1] + yz} {xz}", f"{low[2]} {high[2]} {yz}"]
        values = xyz @ np.linalg.inv(box) if "s" in columns else xyz + low
        rows = [f"1 {2 * k + 1} {x} {y} {z}" for k, (x, y, z) in enumerate(values)]
        lines += [f"ITEM: ATOMS type id {columns}", *rows[::-1]]
    (tmp_path / "dump.run").write_text("".join(f"{line}\n" for line in lines))
    np.testing.assert_allclose(distances(tmp_path / "dump.run"), EXPECTED, atol=1e-5)


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "nc", "lammpstrj", "mdcrd", "xyz", "gro"])
def test_a_file_cut_anywhere_in_its_last_frame_is_refused(tmp_path, suffix):
    run = boxed(solvated_complex(3), np.diag([7, 8, 9]))
    start = saved(run[:2], tmp_path, f"two.{suffix}").stat().st_size
    path = saved(run, tmp_path, f"run.{suffix}")
    data, featurizer = path.read_bytes(), mr.DihedralFeatures(top=run.topology).fit(run)
    one_axis = 4 * run.n_atoms + 8
    for cut in (start + 6, start + 12, start + 56, start + 90, len(data) - one_axis, len(data) - 3):
        path.write_bytes(data[:cut])
        only_suspect = suffix == "lammpstrj" and cut == len(data) - 3
        told = (
            partial(pytest.warns, UserWarning)
            if only_suspect
            else partial(pytest.raises, ValueError)
        )
        with told(match=rf"run\.{suffix}.*truncated"):
            featurizer.transform(path)


def test_netcdf_is_read_quietly_and_checked(tmp_path, netcdf_library):
    path = saved(RUN, tmp_path, "run.nc").rename(tmp_path / "run.mdcrd")  # as Amber names it
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(distances(path), EXPECTED, atol=1e-5)
    with netcdf_file(path, "a") as file:
        coordinates = file.variables["coordinates"]
        coordinates.scale_factor = np.float32(0.5)
        coordinates[:] = 2 * coordinates[:]
        coordinates[4] = 9.969209968386869e36  # never written
    found, log = logged(path)
    np.testing.assert_allclose(found, EXPECTED[[0, 1, 2, 3, 5]], atol=1e-5)
    assert "frames without positions" in review([log])[0][0]
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="is truncated"):
        distances(path)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT_DATA", "NETCDF4"])
def test_newer_netcdf_is_checked_too(tmp_path, form):
    path = tmp_path / "run.nc"
    with pytest.importorskip("netCDF4").Dataset(path, "w", format=form) as file:
        for name, size in {"frame": None, "atom": RUN.n_atoms, "spatial": 3}.items():
            file.createDimension(name, size)
        whole = solvated_complex(6)
        file.createVariable("coordinates", "f4", ("frame", "atom", "spatial"))[:] = 10 * whole.xyz
    np.testing.assert_allclose(distances(path), distances(whole), atol=1e-5)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        distances(path)


@pytest.mark.parametrize("promised", [0, 3, 500])
def test_a_dcd_of_whole_frames_is_read_whatever_its_header_says(tmp_path, promised):
    data = (path := saved(RUN, tmp_path, "run.dcd")).read_bytes()
    path.write_bytes(data[:8] + struct.pack("<i", promised) + data[12:])
    found, log = logged(path)
    np.testing.assert_allclose(found, EXPECTED, atol=1e-5)
    assert ["(6 of 500 frames)" in note for note in review([log])[0]] == [True] * (promised > 6)


def test_charmm_boxes_are_symmetric_matrices(tmp_path):
    left, sizes, right = np.linalg.svd(RUN.unitcell_vectors[0].astype(float))
    turned = RUN[0]
    turned.xyz = turned.xyz @ (left @ right).T
    data = bytearray((path := saved(turned, tmp_path, "run.dcd")).read_bytes())
    struct.pack_into("<i", data, 84, 36)  # CHARMM's version
    matrix = 10 * (left * sizes) @ left.T
    place = len(data) - 3 * (4 * RUN.n_atoms + 8) - 52
    struct.pack_into("<6d", data, place, *matrix[np.tril_indices(3)])
    path.write_bytes(data)
    np.testing.assert_allclose(distances(path), EXPECTED[:1], atol=1e-5)


def test_each_model_of_a_pdb_keeps_its_box(tmp_path):
    texts = [saved(frame, tmp_path, "one.pdb").read_text().splitlines(True) for frame in RUN]
    models = ["".join(line for line in text if line[:3] not in ("MOD", "END")) for text in texts]
    (tmp_path / "run.pdb").write_text("".join(f"MODEL        1\n{m}ENDMDL\n" for m in models))
    np.testing.assert_allclose(distances(tmp_path / "run.pdb"), EXPECTED, atol=2e-3)


def prmtop(topology, angle):
    def section(name, form, width, values):
        return f"%FLAG {name}\n%FORMAT({form})\n" + "".join(f"{v:>{width}}\n" for v in values)

    residues = list(topology.residues)
    return "%VERSION  VERSION_STAMP = V0001.000\n" + "".join(
        [
            section("POINTERS", "10I8", 8, [topology.n_atoms]),
            section("ATOM_NAME", "20a4", 4, [atom.name for atom in topology.atoms]),
            section("RESIDUE_LABEL", "20a4", 4, [residue.name for residue in residues]),
            section("RESIDUE_POINTER", "10I8", 8, [r.atom(0).index + 1 for r in residues]),
            section("BONDS_INC_HYDROGEN", "10I8", 8, []),
            section("BONDS_WITHOUT_HYDROGEN", "10I8", 8, []),
            section("BOX_DIMENSIONS", "5E16.8", 16, [angle, 60.0, 60.0, 60.0]),
        ]
    )


def test_amber_top_and_trj_with_an_octahedral_box(tmp_path):
    octahedron = mdtraj.utils.lengths_and_angles_to_box_vectors(6, 6, 6, *[109.4712] * 3)
    run = boxed(solvated_complex(6), np.array(octahedron))
    with mdtraj.formats.MDCRDTrajectoryFile(str(tmp_path / "run.trj"), mode="w") as file:
        file.write(10 * run.xyz, 10 * run.unitcell_lengths)
    (tmp_path / "system.top").write_text(prmtop(run.topology, 109.471219))
    found = distances(tmp_path / "run.trj", tmp_path / "system.top")
    np.testing.assert_allclose(found, distances(run), atol=1e-3)


@pytest.mark.parametrize(("library", "ending"), [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")])
def test_compressed_topologies_and_trajectories(tmp_path, library, ending):
    def packed(path):
        Path(f"{path}.{ending}").write_bytes(library.compress(path.read_bytes()))
        return f"{path}.{ending}"

    run = packed(saved(RUN, tmp_path, "run.trr"))
    (tmp_path / "top.parm7").write_text(prmtop(RUN.topology, 90.0))
    for top in (saved(RUN[0], tmp_path, "top.gro"), tmp_path / "top.parm7"):
        np.testing.assert_allclose(distances(run, packed(top)), EXPECTED, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "as_top", "message"),
    [
        ("run.tng", False, r"unknown format \(\.tng\)\. Convert it"),
        ("run.tpr", True, r"gmx editconf -f .*run\.tpr -o top\.pdb"),
        ("topol.top", True, "GROMACS topology.*gmx editconf"),
        ("system.dms", True, r"format \.dms is unknown"),
    ],
)
def test_an_unknown_format_is_called_that(tmp_path, name, as_top, message):
    (path := tmp_path / name).write_text("[ something ]\n")
    with pytest.raises(ValueError, match=message) as error:
        distances(RUN, path) if as_top else distances(path)
    assert "truncated" not in str(error.value)


def stamped(folder, name, times):
    run = RUN[:]
    run.time = np.array(times, float)
    return logged(saved(run, folder, name))[1]


@pytest.mark.parametrize("suffix", ["xtc", "trr", "nc"])
def test_time_stamps_are_checked(tmp_path, suffix):
    two = stamped(tmp_path, f"two.{suffix}", 100 + 2 * np.arange(6))
    ten = stamped(tmp_path, f"ten.{suffix}", 10 * np.arange(6))
    restart = stamped(tmp_path, f"restart.{suffix}", [0, 2, 4, 4, 6, 8])
    gap = stamped(tmp_path, f"gap.{suffix}", [0, 2, 4, 6, 16, 18])
    assert review([two, two], 2.0) == review([ten]) == ([], [])
    for logs, frame_time, words in [
        ([two, ten], None, f"2 ps in {two.name}; 10 ps in {ten.name}"),
        ([two], 1.0, "given as 1 ps, but the time stamps say 2 ps"),
        ([restart, two], 2.0, "(frame 3: 4 ps after 4 ps): times repeat"),
        ([gap], 2.0, "(frame 4: 16 ps after 6 ps): the spacing"),
    ]:
        (warning,) = review(logs, frame_time)[1]
        assert words in warning


def test_time_stamps_that_cannot_be_trusted_raise_no_alarm(tmp_path):
    logs = [
        stamped(tmp_path, "counted.xtc", range(6)),
        stamped(tmp_path, "zeros.xtc", np.zeros(6)),
        stamped(tmp_path, "coarse.xtc", 3e7 + 0.7 * np.arange(6)),
        stamped(tmp_path, "any.dcd", 7 * np.arange(6)),
    ]
    assert review(logs, 0.7) == ([], [])


def test_python_warns_of_mixed_spacing_once():
    with pytest.warns(UserWarning, match="1 ps in Trajectory 0; 2 ps in Trajectory 1") as told:
        mr.RMSDStates(2).fit_transform([RUN, RUN[::2]])
    assert len(told) == 1


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "nc", "pdb", "gro", "mdcrd", "xyz", "cif"])
def test_any_path_works(tmp_path, monkeypatch, suffix):
    run = boxed(solvated_complex(2), np.diag([7, 8, 9]), wrap=False)
    if suffix == "cif":
        write_models(tmp_path / "run.pdb", structures([(run, 0)], run.topology, solvent=True))
    path = tmp_path / "run.cif" if suffix == "cif" else saved(run, tmp_path, f"run.{suffix}")
    top = saved(run[0], tmp_path, "top.pdb")
    expected = distances(path, path if suffix == "cif" else top)
    (folder := tmp_path / "José 数据 [1]").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    top = top.rename(folder / "é.pdb")
    for name in (folder / f"ü.{suffix}", f"ftp:run.{suffix}", f"plain.{suffix}.gz"):
        path = path.rename(name)
        np.testing.assert_array_equal(distances(name, name if suffix == "cif" else top), expected)
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    ("style", "per_nm", "per_ps"),
    [("real", 10, 1e3), ("nano", 1, 1e-3), ("si", 1e-9, 1e-12), ("electron", 18.897261, 1e3)],
)
def test_the_units_of_a_lammps_dump(tmp_path, style, per_nm, per_ps):
    run, lines = boxed(solvated_complex(3), np.diag([7, 7, 7])), ["ITEM: UNITS", style]
    for k, frame in enumerate(run):
        lines += ["ITEM: TIME", 2 * k * per_ps, "ITEM: TIMESTEP", 500 * k]
        lines += ["ITEM: NUMBER OF ATOMS", run.n_atoms, "ITEM: BOX BOUNDS pp pp pp"]
        lines += [f"0 {side * per_nm}" for side in frame.unitcell_lengths[0]]
        rows = [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(frame.xyz[0] * per_nm)]
        lines += ["ITEM: ATOMS id x y z", *rows]
    (path := tmp_path / "run.lammpstrj").write_text("".join(f"{line}\n" for line in lines))
    found, log = logged(path)
    np.testing.assert_allclose(found, distances(run), atol=1e-5)
    assert log.clock.spacing == pytest.approx(2)
    path.write_text(path.read_text().replace(style, "lj"))
    assert "Lennard-Jones" in next(iter(logged(path)[1].warnings))


def test_the_units_of_a_netcdf_file(tmp_path, netcdf_library):
    path = saved(RUN, tmp_path, "run.nc")
    units = {"cell_lengths": ("nanometers", 0.1), "coordinates": ("Bohr", 1.8897261)}
    units |= {"cell_angles": ("radian", np.pi / 180), "time": ("femtosecond", 2000)}
    with netcdf_file(path, "a") as file:
        for name, (unit, factor) in units.items():
            file.variables[name].units = unit
            file.variables[name][:] = factor * file.variables[name][:]
    found, log = logged(path)
    np.testing.assert_allclose(found, EXPECTED, atol=1e-5)
    assert log.clock.spacing == pytest.approx(2)
    with netcdf_file(path, "a") as file:
        file.variables["coordinates"].units = "furlong"
    with pytest.raises(ValueError, match="unknown unit, 'furlong'"):
        distances(path)


def test_a_netcdf_side_of_length_zero_is_a_wall(tmp_path):
    run = boxed(solvated_complex(2), np.diag([7, 7, 7]), wrap=False)
    expected = distances(run)
    run.xyz[:, 50:, 0] += run.unitcell_lengths[:, :1]
    with netcdf_file(path := saved(run, tmp_path, "run.nc"), "a") as file:
        file.variables["cell_lengths"].data[:, 2] = file.variables["cell_angles"].data[:, :2] = 0
    np.testing.assert_allclose(distances(path), expected, atol=1e-5)


def amber_text(run, n_box=0, header=None):
    lines = [""]
    for frame in run:
        values = 10 * frame.xyz.ravel()
        rows = [values[k : k + 10] for k in range(0, len(values), 10)]
        rows += [[*10 * frame.unitcell_lengths[0], *frame.unitcell_angles[0]][:n_box]] * bool(n_box)
        lines += [header] * bool(header) + ["".join(f"{x:8.3f}" for x in row) for row in rows]
    return "\n".join(lines) + "\n"


def test_amber_text_with_touching_numbers_and_six_for_the_box(tmp_path):
    run, path = RUN[:], tmp_path / "run.mdcrd"
    run.xyz -= 30
    path.write_bytes(amber_text(run, 6).replace("\n", "\r\n").encode())
    np.testing.assert_allclose(distances(path), EXPECTED, atol=1e-3)
    path.write_text(amber_text(run, 6, "REMD         0        1        1  300.000"))
    with pytest.warns(mr.InputWarning, match="replica exchange"):
        np.testing.assert_allclose(distances(path), EXPECTED, atol=1e-3)
    text = amber_text(run, 6)
    path.write_text(text[:9] + "*" * 8 + text[17:])
    with pytest.raises(ValueError, match="asterisks in frame 0"):
        distances(path)


@pytest.mark.parametrize(("n_atoms", "n_box"), [(1, 0), (2, 0), (2, 3), (10, 0), (10, 3), (11, 6)])
def test_amber_text_whose_lines_look_like_a_box(tmp_path, n_atoms, n_box):
    run = RUN.atom_slice(range(n_atoms))
    (path := tmp_path / "run.crd").write_text(amber_text(run, n_box))
    frames = first_frames([path], run.topology, 99)
    np.testing.assert_allclose(frames.xyz, run.xyz, atol=1e-4)
    assert (frames.boxes is None) == (n_box == 0)


@pytest.mark.parametrize("suffix", ["mdcrd", "xyz", "rst7", "xtc", "gro"])
@pytest.mark.parametrize("n_atoms", [130, 137, 139])
def test_other_atoms_are_called_that(tmp_path, suffix, n_atoms):
    run = boxed(solvated_complex(1), np.diag([7, 8, 9]))
    top = run.stack(run).atom_slice(range(n_atoms)).topology
    with pytest.raises(ValueError, match=f"does not match the topology.* {n_atoms} atoms"):
        first_frames([saved(run, tmp_path, f"run.{suffix}")], top, 2)


def test_an_amber_restart_file_may_end_in_crd(tmp_path):
    path = saved(RUN[0], tmp_path, "start.rst7").rename(tmp_path / "start.crd")
    np.testing.assert_allclose(distances(path), EXPECTED[:1], atol=1e-4)


def test_a_compressed_file_that_is_cut_is_refused(tmp_path):
    path = tmp_path / "run.xtc.gz"
    path.write_bytes(gzip.compress(saved(RUN, tmp_path, "run.xtc").read_bytes())[:-99])
    with pytest.raises(mr.InputError, match=r"run\.xtc\.gz cannot be unpacked") as error:
        distances(path)
    assert error.value.file == str(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text_with_a_byte_order_mark_and_a_blank_end(tmp_path, encoding, pack):
    path = saved(RUN, tmp_path, "run.gro")
    expected = distances(path)
    path.write_bytes(pack((path.read_text() + "\n\n").encode(encoding)))
    np.testing.assert_array_equal(distances(path, path), expected)


@pytest.mark.parametrize("ending", ["h5", "dtr"])
def test_formats_that_mdtraj_reads_for_us_give_the_same_frames(ending, tmp_path):
    path = tmp_path / f"run.{ending}"
    RUN.save(str(path))
    np.testing.assert_allclose(distances(path), EXPECTED, atol=1e-4)
    np.testing.assert_allclose(distances(path, stride=2), EXPECTED[::2], atol=1e-4)

"""Tables as PLUMED, Colvars, GROMACS, cpptraj and OpenMM write them."""

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.tables import text_tables

X = np.random.default_rng(0).normal(size=(60, 9)).round(4)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[1, 1 << 16], ids=["small blocks", "one block"])
def write(tmp_path, monkeypatch, request):
    monkeypatch.setattr(text_tables, "_BLOCK_CHARACTERS", request.param)

    def write(text):
        (tmp_path / "table").write_text(text)
        return tmp_path / "table"

    return write


def rows(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def colvars(variables, steps=range(0, 6000, 100), header_every=25):
    """`variables` has the values of each name, with a column for each component of a vector."""
    header = "# step        " + "".join(f" {name[:21]:21}" for name in variables) + "\n"
    lines = []
    for k, step in enumerate(steps):
        cells = [[f"{v:21.14e}" for v in np.atleast_1d(x[k])] for x in variables.values()]
        values = [f"( {' , '.join(cell)} )" if len(cell) > 1 else cell[0] for cell in cells]
        lines.append(header * (k % header_every == 0) + f"{step:12}   {' '.join(values)}\n")
    return "".join(lines)


def test_colvars_vectors_and_repeated_headers(write):
    path = write(colvars({"d": X[:, 0], "vec": X[:, 1:4], "q": X[:, 4:8], "run": X[:, 8]}))
    found = mr.read_features(path)
    assert found.names == ["d", "vec.1", "vec.2", "vec.3", "q.1", "q.2", "q.3", "q.4", "run"]
    np.testing.assert_equal(list(found), [X])
    np.testing.assert_equal(
        list(mr.read_features(path, columns="vec,2,q.2")), [X[:, [1, 2, 3, 0, 5]]]
    )


def test_colvars_forces_and_biases_are_no_features(write):
    long = "end_to_end_distance_x"
    names = [long, f"r_{long}", f"v_{long}", f"ft_{long}", "E_field", "r_OH", "E_h1", "x0_r_OH"]
    path = write(colvars(dict(zip(names, X.T, strict=False))))
    with pytest.warns(mr.InputWarning, match="E_h1, x0_r_OH holds a bias"):
        assert mr.read_features(path).names == [long, "E_field", "r_OH"]


def test_an_applied_force_shows_a_bias_unless_it_is_zero(write):
    assert mr.read_features(write(colvars({"d": X[:, 0], "fa_d": 0 * X[:, 1]}))).names == ["d"]
    with pytest.warns(mr.InputWarning, match="fa_d holds a bias"):
        mr.read_features(write(colvars({"d": X[:, 0], "fa_d": X[:, 1]})))


def test_colvars_goes_on_after_a_run_command_and_not_after_a_restart(write):
    again = np.r_[0:25, 24:59]
    found = mr.read_features(write(colvars({"d": X[again, 0]}, 100 * again)))
    np.testing.assert_equal(list(found), [X[:59, :1]])
    found = mr.read_features(write(colvars({"d": X[:, 0]}, 100 * again)))
    np.testing.assert_equal(list(found), [X[:25, :1], X[25:, :1]])


def test_colvars_variables_that_change_are_refused(write):
    with pytest.raises(mr.InputError, match="columns change on line 64"):
        mr.read_features(write(colvars({"a": X[:, 0]}) + colvars({"b": X[:, 1]})))


def test_a_header_that_only_starts_with_step_is_not_from_colvars(write):
    found = mr.read_features(
        write("# step   run   x\n" + rows(range(60), np.arange(60) // 30, X[:, 0]))
    )
    assert (found.names, len(found)) == (["x"], 2)


@pytest.mark.parametrize("label", ["t", "step", "index", "rep", "n"])
def test_a_plumed_label_is_a_feature_whatever_it_is_called(write, label):
    counter = np.arange(60) % 20 if label == "n" else np.arange(60) // 20 % 2
    found = mr.read_features(
        write(f"#! FIELDS time {label} x\n" + rows(range(60), counter, X[:, 0]))
    )
    assert found.names == [label, "x"]
    np.testing.assert_equal(list(found), [np.c_[counter, X[:, 0]]])


def test_plumed_energies_and_biases_are_read_only_by_name(write):
    header = "#! FIELDS time phi ene opes.bias opes.neff wall.force2\n"
    path = write(header + rows(range(60), *X.T[:3], ["-nan"] * 60, X[:, 3]))
    with pytest.warns(mr.InputWarning, match="holds a bias"):
        assert mr.read_features(path).names == ["phi"]
        np.testing.assert_equal(mr.read_features(path, columns="ene,opes.bias")[0], X[:, 1:3])


@pytest.mark.parametrize("last", ["biasf", "logweight"])
def test_hills_are_no_trajectory(write, last):
    path = write(f"#! FIELDS time d sigma_d height {last}\n" + rows(range(60), *X.T[:4]))
    with pytest.raises(mr.InputError, match=r"Gaussians of a bias.*COLVAR"):
        mr.read_features(path)
    with pytest.warns(mr.InputWarning, match="holds a bias"):
        np.testing.assert_equal(mr.read_features(path, columns="d")[0], X[:, :1])


@pytest.mark.parametrize("header", ["#! FIELDS time d metad.bias", "# step         d"])
def test_a_header_that_does_not_fit_its_rows_leaves_the_choice_to_the_user(write, header):
    path = write(f"{header}\n" + rows(range(60), *X.T[:3]))
    with pytest.raises(mr.InputError, match=r"names for 4 .*columns"):
        mr.read_features(path)
    np.testing.assert_equal(mr.read_features(path, columns=2)[0], X[:, :1])


def test_a_plumed_grid_is_no_trajectory(write):
    with pytest.raises(mr.InputError, match="grid"):
        mr.read_features(write("#! FIELDS d file.free\n#! SET nbins_d 60\n" + rows(*X.T[:2])))


def test_openmm_reports_on_its_job_are_no_features(write):
    names = ["Progress (%)", "Step", "Potential Energy (kJ/mole)", "d", "Speed (ns/day)"]
    lines = [f"{k / 6:.1f}%,{500 * k},{e},{d},{s}\n" for k, (e, d, s) in enumerate(X[:, :3])]
    found = mr.read_features(write('#"' + '","'.join(names) + '"\n' + "".join(lines)))
    np.testing.assert_equal(list(found), [X[:, 1:2]])


def test_a_table_of_energies_alone_is_read(write):
    text = '@ s0 legend "Potential"\n' + rows(range(60), X[:, 0])
    assert mr.read_features(write(text)).names == ["Potential"]
    header = '@    title "GROMACS Energies"\n@ s0 legend "Bond"\n@ s1 legend "Potential"\n'
    found = mr.read_features(write(header + rows(range(60), *X.T[:2])))
    assert found.names == ["Bond", "Potential"]


def test_cpptraj_has_one_clock(write):
    found = mr.read_features(write("#Frame     t    n\n" + rows(range(60), X[:, 0], range(60))))
    assert found.names == ["t", "n"]


def agr(sets, kind="xy"):
    text = '@with g0\n@  xaxis label "Frame"\n@  yaxis label ""\n'
    for k, (name, values) in enumerate(sets.items()):
        text += f'@  s{k} legend "{name}"\n@target G0.S{k}\n@type {kind}\n'
        text += rows(range(1, len(values) + 1), *np.atleast_2d(values.T))
    return text


def sets_after_legends(ending):
    legends = '@    s0 legend  "phi"\n@    s1 legend  "psi"\n'
    return legends + "".join(ending.format(k) + rows(range(60), X[:, k]) + "&\n" for k in (0, 1))


@pytest.mark.parametrize(
    "text",
    [
        agr({"phi": X[:, 0], "psi": X[:, 1]}),
        agr({"phi": X[:, [0, 5]], "psi": X[:, [1, 6]]}, "xydy"),
        sets_after_legends(""),
        sets_after_legends("@target G0.S{}\n@type xy\n"),
    ],
    ids=["cpptraj", "error bars", "xvg", "Grace project"],
)
def test_named_sets_are_features(write, text):
    found = mr.read_features(write(text))
    assert found.names == ["phi", "psi"] and "run_column='set'" in found.notes[0]
    np.testing.assert_equal(list(found), [X[:, :2]])
    np.testing.assert_equal(list(mr.read_features(write(text * 2))), [X[:, :2]] * 2)
    as_runs = mr.read_features(write(text), run_column="set")
    np.testing.assert_equal(list(as_runs), [X[:, :1], X[:, 1:2]])


def test_sets_with_different_times_are_chosen_or_are_runs(write):
    path = write(agr({"phi": X[:, 0], "psi": X[:40, 1]}))
    with pytest.raises(mr.InputError, match=r"'phi' and 'psi' have different times.*'set'"):
        mr.read_features(path)
    np.testing.assert_equal(list(mr.read_features(path, columns="psi")), [X[:40, 1:2]])
    runs = mr.read_features(write(agr({"run 1": X[:, 0], "run 2": X[:40, 1]})))
    np.testing.assert_equal(list(runs), [X[:, :1], X[:40, 1:2]])


def test_states_in_a_named_set(write):
    states = np.arange(60) // 7 % 3
    path = write(agr({"rmsd": X[:, 0], "c": states}))
    np.testing.assert_equal(mr.read_dtrajs(path, column="c"), [states])
    with pytest.warns(mr.InputWarning, match="side by side"):
        np.testing.assert_equal(mr.read_dtrajs(path, column=3), [states])


def test_an_inverted_grace_file_is_refused(write):
    with pytest.raises(mr.InputError, match="invert"):
        mr.read_features(write('@  xaxis label ""\n@  yaxis label "Frame"\n0 0.5 "a"\n1 0.7 "b"\n'))

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import msm_revfix as mr
from msm_revfix import InputError, InputWarning
from msm_revfix.tables.matrix_files import SUFFIXES
from tests.references import random_chain

P = np.array([[0.75, 0.25], [0.5, 0.5]])


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "matrix").write_bytes(content)
        return mr.read_matrix(str(tmp_path / "matrix"))

    return read


@pytest.mark.parametrize(
    "content",
    [
        b"0.75 0.25\n0.5 0.5\n",
        b"\xef\xbb\xbf0.75,0.25\r\n\r\n0.5,0.5\r\n,\r\n",
        b"My chain\n0,75;0,25\n0,5;0,5\n",
        b"0,75 0,25\n0,5 0,5\n",
        "0.75\t0.25\n0.5\t0.5\n".encode("utf-16"),
        b"a,b\n0.75,0.25\n0.5,0.5\n",
        b"a,0.75,0.25\nb,0.5,0.5\n",
        b",0,1\n0,0.75,0.25\n1,0.5,0.5\n",
        b'"V1" "V2"\n"1" 0.75 0.25\n"2" 0.5 0.5\n',
        b"from,b,a\na,0.25,0.75\nb,0.5,0.5\n",
        b"# b a\na 0.25 0.75\nb 0.5 0.5\n",
        b"to,b,a\nfrom,,\na,0.25,0.75\nb,0.5,0.5\n",
        b"     b    a\n-  ---- ----\na 0.25 0.75\nb 0.5 0.5\n",
        b",a,b,Total\na,0.75,0.25,1\nb,0.5,0.5,1\nTotal,0.67,0.33,1\n",
        b"%%MatrixMarket matrix array real general\r\n2 2\r\n0,75\r\n0.5\r\n0.25\r\n0.5\r\n",
    ],
)
def test_text_as_people_save_it(read, content):
    np.testing.assert_array_equal(read(content).values.toarray(), P)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".csv.gz", ".mtx.gz"])
def test_every_format_keeps_every_digit(tmp_path, suffix):
    A, path = random_chain(5, fill=0.5), str(tmp_path / f"out{suffix}")
    mr.write_matrix(path, mr.LabelledMatrix(sparse.csr_array(A)))
    np.testing.assert_array_equal(mr.read_matrix(path).values.toarray(), A)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt"])
def test_labels_come_back_and_are_never_formulas(tmp_path, suffix):
    labels, path = ["=1+1", '# a, "é"'], tmp_path / f"out{suffix}"
    mr.write_matrix(str(path), mr.LabelledMatrix(sparse.csr_array(P), labels, labels))
    assert path.read_text("utf-8").count("'=1+1") == 2
    found = mr.read_matrix(str(path))
    assert found.rows == found.columns == labels


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".csv.gz"])
@pytest.mark.parametrize("labels", [["open", "half shut"], [7, 3], np.array([0, 1])])
@pytest.mark.parametrize("form", [np.array, sparse.coo_array, np.ndarray.tolist])
def test_labels_given_beside_a_matrix_come_back(tmp_path, suffix, labels, form):
    mr.write_matrix(path := tmp_path / f"out{suffix}", form(P), labels=labels)
    found = mr.read_matrix(path)
    assert found.rows == found.columns == list(map(str, labels))
    np.testing.assert_array_equal(found.values.toarray(), P)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mtx", ".mat"])
def test_a_format_without_labels_warns(tmp_path, suffix):
    with pytest.warns(InputWarning, match="cannot hold the labels") as caught:
        mr.write_matrix(path := tmp_path / f"out{suffix}", P, labels=["a", "b"])
    assert caught[0].message.files == (str(path),)
    assert mr.read_matrix(path).labels is None


@pytest.mark.parametrize("labels", [["a"], "ab", 2])
def test_labels_must_be_one_for_each_state(tmp_path, labels):
    with pytest.raises(InputError, match="one label for each of the 2 states"):
        mr.write_matrix(tmp_path / "out.csv", P, labels=labels)


def test_a_large_matrix_shows_its_corner():
    lines = repr(mr.LabelledMatrix(sparse.eye_array(100_000))).splitlines()
    assert (len(lines), lines[-1]) == (11, "The first 8 of 100,000 states.")


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_files(tmp_path, version):
    path = str(tmp_path / "in.mat")
    scipy.io.savemat(path, {"lag": 1, "T": sparse.csc_matrix(P)}, format=version)
    np.testing.assert_array_equal(mr.read_matrix(path).values.toarray(), P)
    scipy.io.savemat(path, {"C": 4 * P, "T": P}, format=version)
    with pytest.raises(ValueError, match="with variable"):
        mr.read_matrix(path)
    np.testing.assert_array_equal(mr.read_matrix(path, variable="C").values.toarray(), 4 * P)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1 2 3\n4 5 6\n", "square"),
        (b"1,2,3\n4,5\n7,8,9\n", "line 2 has 2 fields"),
        (b"1,2,3\n4,,6\n7,8,9\n", "line 2 has an empty field"),
        (b"1,800;15\n10;2,700\n", "may be a fraction"),
        (b"caf\xe9,1,2\nb,3,4\n", "encoding='cp1252'"),
        (b',a,b\n"a\nz",1,2\nb,3,4\n', "unmatched quote"),
        (b"1 " * 6000 + b"\n", "limited to 5,000"),
        (
            b"%%MatrixMarket matrix coordinate real general\n99999999 99999999 0\n",
            "past the limits",
        ),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n", "(?i:truncated)"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_named_with_its_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"matrix.*{cause}"):
        read(content)


@pytest.mark.parametrize("delimiter", ["\t", " ", ";", "|"])
def test_counts_with_thousands_points_are_refused(read, delimiter):
    with pytest.raises(InputError, match=r"'1\.900' on line 1 may be a fraction.*no digit group"):
        read("1.900 80 2\n75 2.850 15\n1 14 950\n".replace(" ", delimiter).encode())


@pytest.mark.parametrize(
    "text",
    ["1.900,80\n75,2.850", "1.900\t80\n7.5\t2.850", "1.900 8.000\n7.000 2.850", "1.000 0\n0 1.000"],
    ids=["commas", "another fraction", "fixed decimals", "rows sum to 1"],
)
def test_points_that_the_text_shows_to_be_decimal(read, text):
    expected = np.loadtxt(text.replace(",", " ").splitlines())
    np.testing.assert_array_equal(read(text.encode()).values.toarray(), expected)


C = np.array([[90, 8, 2], [10, 85, 5], [1, 4, 95]])


@pytest.mark.parametrize(
    ("labels", "content"),
    [
        ("ABC", "from,A,B,C,All\nA,90,8,2,100\nB,10,85,5,100\nC,1,4,95,100\nAll,101,97,102,300"),
        ("012", "row_0,0,1,2,All\n0,90,8,2,100\n1,10,85,5,100\n2,1,4,95,100\nAll,101,97,102,300"),
        ("ABC", ";C;A;B;Gesamt\nA;2;90;8;100\nB;5;10;85;100\nC;95;1;4;100\nGesamt;102;101;97;300"),
        ("ABC", ",Total,A,B,C\nTotal,300,101,97,102\nA,100,90,8,2\nB,100,10,85,5\nC,100,1,4,95"),
        (None, "90 8 2 100\n10 85 5 100\n1 4 95 100\n101 97 102 300"),
        ("ABC", "Counts\n,A,B,C,Grand Total\nA,90,8,2,100\nB,10,85,5,100\nC,1,4,95,100"),
        ("012", ",0,1,2,Sum\n0,90,8,2,100\n1,10,85,5,100\n2,1,4,95,100"),
        ("ABC", "A B C sum\n90 8 2 100\n10 85 5 100\n1 4 95 100"),
        ("ABC", ",A,B,C\nA,90,8,2\nB,10,85,5\nC,1,4,95\nTotal,101,97,102"),
        ("012", ",0,1,2\n0,90,8,2\n1,10,85,5\n2,1,4,95\nAll,101,97,102"),
    ],
)
def test_totals_are_dropped_with_a_note(read, labels, content):
    found = read(content.encode())
    np.testing.assert_array_equal(found.values.toarray(), C)
    assert found.labels == (labels and list(labels))
    assert "totals" in " ".join(found.notes)


@pytest.mark.parametrize(
    "content",
    [
        b",A,B,All\nA,90,8,2\nB,10,85,5\nAll,1,4,95",
        b"A,90,8,2\nB,10,85,5\nAll,1,4,95",
        b",s1,s2,s3\ns1,10,10,20\ns2,10,10,20\ns3,20,20,40",
        b"1 0 1\n0 1 1\n1 1 2",
    ],
)
def test_a_state_that_resembles_totals_is_kept(read, content):
    assert read(content).values.shape == (3, 3)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ("1 10 2", ",2,1,10"),
        ("1 10 2", "from,2.0,1.0,10.0"),
        ("7 8 9", "X9,X7,X8"),
        ("from_a from_b from_c", ",to_C,to_A,to_B"),
    ],
)
def test_columns_are_matched_by_label(read, rows, columns):
    lines = [f"{r},{c},{a},{b}" for r, (a, b, c) in zip(rows.split(), C, strict=True)]
    found = read("\n".join([columns, *lines]).encode())
    assert found.rows == found.columns == rows.split()
    np.testing.assert_array_equal(found.values.toarray(), C)


MARKET = b"%%MatrixMarket matrix "


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("A", "symmetry"), [(C, "general"), (C + C.T, "symmetric"), (C - C.T, "skew-symmetric")]
)
def test_matrix_market_as_scipy_writes_it(tmp_path, A, symmetry, dense):
    scipy.io.mmwrite(tmp_path / "a.mtx", A if dense else sparse.coo_array(A), symmetry=symmetry)
    np.testing.assert_array_equal(mr.read_matrix(str(tmp_path / "a.mtx")).values.toarray(), A)


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("integer", "1e+05", 1e5),
        ("integer", "2.7", 2.7),
        ("real", "1.5D-3", 0.0015),
        ("pattern", "", 1),
    ],
)
def test_matrix_market_values_are_read_as_written(read, field, text, value):
    found = read(MARKET + f"coordinate {field} general\n% remark\n2 2 1\n1 2 {text}\n".encode())
    np.testing.assert_array_equal(found.values.toarray(), [[0, value], [0, 0]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"coordinate real general\n2 2 1\n1 2 0.1234-100", "line 3 has '0.1234-100'"),
        (b"coordinate real general\n2 2 1\n1 2 1,234,567", "line 3 has '1,234,567'"),
        (b"coordinate real general\n2 2 1\n1 2 1,234", "may be a fraction"),
        (b"coordinate real general\n2 2 1\n1 2 1 234", "line 3 has 4 fields"),
        (b"coordinate real general\n2 2 1\n0 1 5", "from 1 to 2"),
        (b"coordinate real general\n2 2 1\n1 2 5\n2 1 5", "line 4 is past"),
        (b"coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5", "both sides"),
        (b"coordinate complex general\n2 2 1\n1 2 5 1", "real numbers"),
        (b"array real symmetric\n3 3\n1\n2\n3\n4", "truncated.*4 of its 6"),
    ],
)
def test_doubtful_matrix_market_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(MARKET + content)


def test_a_large_sparse_logical_matlab_matrix(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": sparse.eye_array(30_000, dtype=bool, format="csc")})
    assert mr.read_matrix(str(tmp_path / "a.mat")).values.trace() == 30_000


def test_totals_of_counts_without_a_grand_total(read):
    found = read(b"a 50 3 53\nb 4 70 74\nSum 54 73 0\n")
    np.testing.assert_array_equal(found.values.toarray(), [[50, 3], [4, 70]])

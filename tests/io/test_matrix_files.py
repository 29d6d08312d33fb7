import numpy as np
import pytest
import scipy.io
from scipy import sparse

from msm_revfix.io.matrix_files import SUFFIXES, read_matrix, write_matrix
from msm_revfix.io.matrix_text import LabelledMatrix
from tests.references import random_chain

P = np.array([[0.75, 0.25], [0.5, 0.5]])


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "matrix").write_bytes(content)
        return read_matrix(str(tmp_path / "matrix"))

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
        b"%%MatrixMarket matrix array real general\r\n2 2\r\n0,75\r\n0.5\r\n0.25\r\n0.5\r\n",
    ],
)
def test_text_as_people_save_it(read, content):
    np.testing.assert_array_equal(read(content).values.toarray(), P)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".csv.gz", ".mtx.gz"])
def test_every_format_keeps_every_digit(tmp_path, suffix):
    A, path = random_chain(5, fill=0.5), str(tmp_path / f"out{suffix}")
    write_matrix(path, LabelledMatrix(sparse.csr_array(A)))
    np.testing.assert_array_equal(read_matrix(path).values.toarray(), A)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt"])
def test_labels_come_back_and_are_never_formulas(tmp_path, suffix):
    labels, path = ["=1+1", '# a, "é"'], tmp_path / f"out{suffix}"
    write_matrix(str(path), LabelledMatrix(sparse.csr_array(P), labels, labels))
    assert path.read_text("utf-8").count("'=1+1") == 2
    found = read_matrix(str(path))
    assert found.rows == found.columns == labels


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_files(tmp_path, version):
    path = str(tmp_path / "in.mat")
    scipy.io.savemat(path, {"lag": 1, "T": sparse.csc_matrix(P)}, format=version)
    np.testing.assert_array_equal(read_matrix(path).values.toarray(), P)
    scipy.io.savemat(path, {"C": 4 * P, "T": P}, format=version)
    with pytest.raises(ValueError, match="--variable"):
        read_matrix(path)
    np.testing.assert_array_equal(read_matrix(path, "C").values.toarray(), 4 * P)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1 2 3\n4 5 6\n", "square"),
        (b"1,2,3\n4,5\n7,8,9\n", "line 2 has 2 fields"),
        (b"1,2,3\n4,,6\n7,8,9\n", "line 2 has an empty field"),
        (b"1,800;15\n10;2,700\n", "may be a fraction"),
        (b"caf\xe9,1,2\nb,3,4\n", "--encoding"),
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

import gzip

import numpy as np
import pytest

import msm_revfix as mr

pytestmark = pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")

XVG = b'# GROMACS\n@ title "states"\n 0.0 3\n 0.5 0\n 1.0 12\n'


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, rows=False):
        (tmp_path / "states").write_bytes(content)
        found = mr.read_dtrajs(tmp_path / "states", column=column, rows=rows)
        return [path.tolist() for path in found]

    return read


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (b"3\n0\n12", None),
        (b"3 0 12\n", None),
        (b"3,0,12,\n", None),
        (b"# msmhelper\n3.0e+00\n0.0e+00 # start\n1.2e+01\n", None),
        (b"\xef\xbb\xbfstate\r\n3\r\n\r\n0\r\n12\r\n", None),
        (b"Run 7, caf\xe9\n\nstate\n3\n0\n12\n", None),
        ("3\n0\n12\n".encode("utf-16"), None),
        ("3\n0\n12\n".encode("utf-16-be"), None),
        (gzip.compress(b"3\n0\n12\n", mtime=0), None),
        (XVG, "2"),
        (b"time;State\n0,0;3,0\n0,5;0\n;\n1,0;12\n", "state"),
        (b",0\n0,3\n1,0\n2,12\n", "2"),
    ],
)
def test_text_as_people_save_it(read, content, column):
    assert read(content, column) == [[3, 0, 12]]


def test_numpy_files(tmp_path):
    np.save(tmp_path / "rows.npy", np.array([[0, 1, 0], [1, 1, 2]], dtype=np.uint8))
    np.savez_compressed(tmp_path / "many.npz", [0.0, 1, 0], np.array([[1], [1], [2]]))
    for name in ("rows.npy", "many.npz"):
        np.testing.assert_equal(mr.read_dtrajs(tmp_path / name), [[0, 1, 0], [1, 1, 2]])


def test_rows_on_request(read):
    assert read(b"0 1 0\n1 1\n", None, True) == [[0, 1, 0], [1, 1]]


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        (XVG, None, "2 columns .*with column"),
        (XVG, "3", "from 1 to 2"),
        (XVG, "1", "holds 0.5"),
        (b"0\n1\nx\n", None, "line 3 has 'x'"),
        (b"0\n#DIV/0!\n1\n", None, "line 2 has '#DIV/0!'"),
        (b"0 1\n1 1\n2\n", "2", "line 3 has 1 fields"),
        (b"", None, "no numbers"),
        (gzip.compress(b"3\n0\n" * 999, mtime=0)[:-9], None, "truncated"),
        (b"\x93NUMPY\x01\x00", None, "EOF"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(read, content, column, cause):
    with pytest.raises(ValueError, match=f"states.*{cause}"):
        read(content, column)


def test_pickles_and_huge_arrays_are_refused_from_the_header(tmp_path):
    np.save(path := tmp_path / "bad.npy", np.array([[0], [1, 1]], dtype=object))
    with pytest.raises(ValueError, match="pickled"):
        mr.read_dtrajs(path)
    with path.open("wb") as file:
        header = {"descr": "<i8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="limit of 4 GB"):
        mr.read_dtrajs(path)

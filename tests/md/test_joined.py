import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import msm_revfix as mr
from msm_revfix.md import base
from tests.md.systems import boxed, saved, solvated_complex

RUN = boxed(solvated_complex())
PARTS = [
    mr.DihedralFeatures("phi", atoms=[(7, 9, 108, 111)]),
    mr.DistanceFeatures(pairs=[(0, 110)]),
    mr.LigandFeatures("resname LIG"),
    mr.CenterDistanceFeatures(["chainid 0", "resname LIG"]),
    mr.ContactFeatures(other="resname LIG", kind="binary"),
]


def test_the_columns_are_those_of_the_parts_from_one_reading(tmp_path, monkeypatch):
    path, shared = saved(RUN, tmp_path, "run.dcd"), {"top": RUN.topology, "stride": 3}
    joined = pickle.loads(pickle.dumps(clone(mr.JoinedFeatures(PARTS, **shared)).fit(path)))
    alone = [clone(part).set_params(**shared).fit(path) for part in PARTS]
    reads, read = [], base.read_chunks
    monkeypatch.setattr(base, "read_chunks", lambda *given: reads.append(1) or read(*given))
    (found,) = joined.transform([path])
    assert len(reads) == 1
    assert found.shape == (4, len(joined.feature_names_))
    for part, columns in zip(alone, joined.columns_, strict=True):
        np.testing.assert_array_equal(found[:, columns], part.transform(path))
        names = [name.removesuffix(" #2") for name in joined.feature_names_[columns]]
        assert names == part.feature_names_
    assert len(set(joined.feature_names_)) == found.shape[1]


def test_the_parts_lend_their_topology_and_stay_unfitted(tmp_path):
    path, part = saved(RUN, tmp_path, "run.dcd"), mr.DistanceFeatures(top=RUN.topology)
    joined = mr.JoinedFeatures([mr.JoinedFeatures([part]), mr.DihedralFeatures()])
    assert joined.fit_transform(path).shape == (12, 27 * 13 + 4 * 24)
    assert not hasattr(part, "feature_names_")


def test_the_warnings_of_a_part_are_raised_once():
    with pytest.warns(mr.InputWarning, match="No contact both forms") as told:
        mr.JoinedFeatures([mr.ContactFeatures(), PARTS[1]]).fit_transform(RUN[0])
    assert len(told) == 1


def test_a_pipeline_separates_bound_from_free():
    steps = mr.JoinedFeatures(PARTS[2:]), mr.KMeansStates(2, random_state=0)
    (labels,) = make_pipeline(*steps).fit_transform([RUN])
    np.testing.assert_array_equal(labels != labels[0], np.arange(len(RUN)) % 2)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([], "one or more"),
        (PARTS[0], "Give a list"),
        ([mr.RMSDStates()], "Cannot join RMSDStates"),
        (["dihedrals"], "Cannot join 'dihedrals'"),
        ([mr.DihedralFeatures(stride=2)], "stride of 2"),
        ([mr.DihedralFeatures(top="a.pdb"), mr.DihedralFeatures(top="b.pdb")], "different topol"),
        ([mr.ContactFeatures(kind="soft")], "kind must be one of"),
    ],
)
def test_what_cannot_be_joined_is_named(parts, message):
    with pytest.raises(mr.InputError, match=message):
        mr.JoinedFeatures(parts).fit(RUN)

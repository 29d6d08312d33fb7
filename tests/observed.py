"""What a user can find out about a dataset, by way of a study."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import msm_revfix as mr


def any_study(data, **options):
    """With labels that go there and back in each run, so that every frame is in the model."""
    turns = [np.arange(len(run)) * 4 // len(run) % 2 for run in data.dtrajs]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return mr.run_study(
            replace(data._record, dtrajs=turns), 1, n_samples=0, n_sets=2, **options
        )


def feature_names(data):
    """As they are offered for a condition on an unknown one. That list is cut after eight."""
    with pytest.raises(mr.InputError, match="no feature 'unknown'") as caught:
        any_study(data, target="unknown > 0")
    return re.search(r"The features are (.*)\.", str(caught.value))[1].split(", ")


def places(data):
    """The (file, frame) that a study gives for each (trajectory, row), if it draws them all."""
    n = 6 * data.n_frames
    study = any_study(data, frames_per_set=n, random_state=0)
    same = np.random.default_rng(0)
    rows = mr.sample_frames(study.model, study.dataset, study.sets, n, random_state=same)
    found = {}
    for (number, row), record in zip(
        np.vstack(rows.frames), study.to_dict()["samples"], strict=True
    ):
        place = record["file"], record["frame"]
        assert record["trajectory"] == number and found.setdefault((number, row), place) == place
    return found

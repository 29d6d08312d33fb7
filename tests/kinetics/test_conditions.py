import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.kinetics.conditions import Condition
from msm_revfix.states.feature_sample import FeatureSample

PHI, GAP = (a.ravel() for a in np.meshgrid(np.arange(-175.0, 180, 10), np.arange(0.05, 1, 0.1)))
TURN = np.radians(PHI) % (2 * np.pi)
NAMES = ["sin phi ALA2", "cos phi ALA2", "A:GLY7 CA - XK2_263 C1", "sin chi", "cos chi", "score"]
SAMPLE = FeatureSample(
    np.column_stack([np.sin(TURN), np.cos(TURN), GAP, np.sin(TURN), np.cos(TURN), GAP]),
    np.arange(len(PHI)),  # a state for each frame
    NAMES,
    units={NAMES[2]: "nm"},
    periods={"chi": (2 * np.pi, np.pi)},
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("phi > 0", PHI > 0),
        ("0>=PHI", PHI < 0),
        ("−120 < phi ALA2 <= -6e1", (PHI > -120) & (PHI < -60)),  # noqa: RUF001
        ("60 > phi > -60", np.abs(PHI) < 60),
        ("120 < phi < 240", np.abs(PHI) > 120),
        ("120 < phi < -120", np.abs(PHI) > 120),
        ("phi > 1.05 rad", PHI > 60),
        ("chi > 3.1416", PHI < 0),
        ("chi < 90°", (PHI > 0) & (PHI < 90)),
        ("A:GLY7 CA - XK2_263 C1 < 4 Å", GAP < 0.4),
        ("phi > 0 AND score < .5 or phi < -150", (PHI > 0) & (GAP < 0.5) | (PHI < -150)),
    ],
)
def test_a_condition_selects_the_frames_that_meet_it(text, expected):
    found = Condition.parse(text).on(SAMPLE.feature)
    assert np.array_equal(found.shares, expected) and not found.doubts


def test_a_small_angle_without_a_unit_is_questioned():
    assert "radians" in Condition.parse("phi > 1.05").on(SAMPLE.feature).doubts[0]


@pytest.mark.parametrize(
    "text",
    [
        "phi >",
        "> 0",
        "phi > psi",
        "0 < phi > 1",
        "phi > 0 and",
        "phi > 0 and set:1",
        "phi >> 0",
        "phi > nan",
        "phi > 1/2",
        "0 < phi < 1 < 2",
        "phi > len('abc')",
    ],
)
def test_other_text_is_refused_before_any_data_are_read(text):
    with pytest.raises(mr.OptionError, match="A condition looks like") as caught:
        mr.check_study_options(target=text)
    assert caught.value.argument == "target"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("omega > 0", "no feature 'omega'"),
        ("score > 4", "no sampled frame meets it.*runs from 0.05 to 0.95"),
        ("chi > 0", "every sampled frame"),
        ("phi > 120 and phi < 240", "outside the period"),
        ("score > 5 nm", "cannot be converted"),
        ("GLY7 > 5 deg or score > 1", "no feature|cannot be converted"),
    ],
)
def test_a_condition_that_does_not_suit_the_data_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Condition.parse(text).on(SAMPLE.feature)

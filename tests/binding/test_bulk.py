import numpy as np
import pytest

from msm_revfix.binding.bulk_volume import bulk_volume

BOXES = [np.eye(3) * 4, np.array([[4, 0, 0], [0, 4, 0], [2, 2, 2.83]])]


@pytest.mark.parametrize("box", BOXES)
def test_an_ion_is_kept_from_a_sphere_in_any_image(box):
    volume = bulk_volume(np.array([[-0.1, 7.9, 0.2]]), np.zeros((1, 3)), box, 1.5)
    assert volume == pytest.approx(np.linalg.det(box) - 4 / 3 * np.pi * 1.5**3, rel=0.015)


def test_a_ligand_that_the_box_splits_is_kept_from_two_overlapping_spheres():
    ligand, radius, length = np.array([[0.3, 1, 1], [3.5, 1, 1]]), 1.4, 0.8
    lens = np.pi * (4 * radius + length) * (2 * radius - length) ** 2 / 12
    excluded = 2 * 4 / 3 * np.pi * radius**3 - lens
    volume = bulk_volume(np.ones((1, 3)), ligand, BOXES[0], radius)
    assert volume == pytest.approx(64 - excluded, rel=0.015)

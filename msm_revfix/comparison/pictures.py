"""Each system's own pictures on the page of a comparison: its map, and its structures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.units import literal
from msm_revfix.kinetics.maps import Maps
from msm_revfix.kinetics.sections.molecule import Molecule
from msm_revfix.report.blocks import Note, Part, Picture, Row, Sentence
from msm_revfix.states.plane import PRINCIPAL_AXES, Plane, plane_of
from msm_revfix.study.study import Study


def map_parts(studies: dict[str, Study]) -> Iterator[Part]:
    """The free energy of each system, over the same axes and in the same colours."""
    planes = _shared_planes(list(studies.values()))
    if not planes:
        return
    points = np.concatenate([plane.points for plane in planes])
    bounds = np.array([points.min(axis=0), points.max(axis=0)], float).T
    maps = [
        Maps(study._context.fit.chain(), study.sets, plane, study.free_energies.kt, bounds)
        for study, plane in zip(studies.values(), planes, strict=True)
    ]
    levels = max((own.levels for own in maps), key=np.max)
    pictures = []
    for k, ((name, study), own) in enumerate(zip(studies.items(), maps, strict=True)):
        own.levels = levels
        picture = own.free_energy(f"free energy ({study.free_energies.unit})")
        draw = partial(_titled, picture, name)
        pictures.append(replace(picture, name=f"free-energy-{k}", draw=draw))
    note = Note("The maps share their axes and their colours. Each is 0 at its own lowest point.")
    yield Part(1, "The free energy of each system", [Row(pictures), note])


def _titled(picture: Picture, title: str, ax: Any) -> None:
    picture.draw(ax)
    ax.set_title(literal(title))


def _shared_planes(studies: list[Study]) -> list[Plane]:
    """Each system's sample in the coordinates of the common states; none without features."""
    found: list[Any] = [study._context.data.clustering for study in studies]
    if not all(own and own.plane and own.sample for own in found):
        return []
    planes = [own.plane for own in found]
    if all(tuple(plane.names) != PRINCIPAL_AXES for plane in planes):
        return planes
    # Each system has principal components of its own, so they are found again from all.
    samples = [own.sample for own in found]
    owners = np.repeat(np.arange(len(samples)), [len(sample.labels) for sample in samples])
    order = np.random.default_rng(0).permutation(len(owners))
    values = np.concatenate([sample.values for sample in samples])[order]
    labels = np.concatenate([sample.labels for sample in samples])[order]
    pooled = plane_of(values, labels, samples[0].names)
    if pooled is None:
        return []
    masks = (owners[order] == k for k in range(len(samples)))
    return [Plane(pooled.points[own], labels[own], pooled.names) for own in masks]


def structure_parts(studies: dict[str, Study]) -> Iterator[Part]:
    """A row of the macrostates' structures for each system that was read from MD files."""
    blocks: list[Any] = []
    for k, (name, study) in enumerate(studies.items()):
        molecule = study._context[Molecule]
        if molecule.applies() and molecule.ensemble is not None:
            pictures = [replace(own, name=f"{own.name}-of-{k}") for own in molecule.pictures()[0]]
            blocks += [Sentence(["", name]), Row(pictures)]
    if blocks:
        yield Part(4, "The structures of the macrostates", blocks)

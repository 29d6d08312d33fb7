"""The molecule itself: the structures of each set, and the residues that carry each process."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import percent
from msm_revfix.core.units import literal
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.features import TellingFeatures
from msm_revfix.kinetics.sections.free_energy import FreeEnergy
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.kinetics.sections.structures import Structures
from msm_revfix.md.picture import Scene
from msm_revfix.md.residues import residue_names
from msm_revfix.md.structure_files import is_polymer
from msm_revfix.md.structures import aligned
from msm_revfix.md.topology import topology_from
from msm_revfix.report.axes import set_colour
from msm_revfix.report.blocks import Note, Part, Picture, Row

_STRUCTURES, _MARKS, _NAMED = 10, 5, 4
_LEAST_SEPARATION = 0.2  # of a feature whose residues are marked
_FRAMES = 20_000


class Molecule(Section):
    def applies(self) -> bool:
        return self.data.md is not None and self.context[Sets].sets is not None

    @cached_property
    def ensemble(self) -> tuple[Any, np.ndarray] | None:
        """Superposed structures, and the set of each. A set's typical one comes first.

        The others are the frames that were drawn, or else the centres of states drawn by their
        population. None if the files would be needed and are gone.
        """
        data, sets, structures = self.data, self.context[Sets].sets, self.context[Structures]
        assert data.md is not None and data.clustering is not None and sets is not None
        with suppress(InputError):
            if structures.samples:
                by_set = defaultdict(list)
                for record in structures.typical + structures.samples:
                    by_set[record["metastable_set"]].append((record["file"], record["frame"]))
                frames = [(k, frame) for k, own in by_set.items() for frame in own[:_STRUCTURES]]
                owners, places = zip(*frames, strict=True)
                return aligned(data.md.structures(list(places), False)), np.array(owners)
        rng = np.random.default_rng(self.context.options.resampling.seed)
        order = np.argsort(rng.exponential(size=len(self.chain.pi)) / self.chain.pi)
        states = {record["label"]: record["metastable_set"] for record in structures.typical}
        for k in list(states.values()):
            drawn = self.chain.labels[order[sets.assignment[order] == k][: _STRUCTURES - 1]]
            states |= {label: k for label in drawn.tolist() if data.clustering.central[label]}
        with suppress(InputError):
            return data.central_structures(list(states)), np.array(list(states.values()))
        return None

    @cached_property
    def _residues(self) -> dict[str, int]:
        """The polymers' residues in the structures, by the names that the features use."""
        assert self.ensemble is not None
        shown, details = self.ensemble[0].topology, self.data.recipe and self.data.recipe.details
        named = topology_from(details["topology"]) if details and "topology" in details else shown
        names = defaultdict(list)  # the structures lack the solvent, but keep the order
        for residue, name in zip(named.residues, residue_names(named), strict=True):
            names[residue.name, residue.resSeq].append(name)
        return {
            own.pop(0): residue.index
            for chain in filter(is_polymer, shown.chains)
            for residue in chain.residues
            if (own := names[residue.name, residue.resSeq])
        }

    def _by_residue(self, scores: np.ndarray) -> dict[str, float]:
        """From a score for each feature: the sum for each residue that has any, in their order."""
        assert self.data.clustering is not None and self.data.clustering.sample is not None
        sums: dict[str, float] = defaultdict(float)
        for feature, score in zip(self.data.clustering.sample.columns, scores, strict=True):
            for word in set(feature.split()):
                sums[word] += score
        return {name: sums[name] for name in self._residues if name in sums}

    def marks(self, number: int) -> dict[int, str]:
        """The residues that best tell a set from the others, by their index in the structures."""
        if (scores := self.context[TellingFeatures].separations.get(number)) is None:
            return {}
        found = self._by_residue(scores * (scores >= _LEAST_SEPARATION))
        least = max(found.values(), default=0) / 2
        best = sorted(found, key=lambda name: -found[name])[:_MARKS]
        return {self._residues[name]: name for name in best if found[name] > least}

    def parts(self) -> Iterator[Part]:
        if self.ensemble is None or (sets := self.context[Sets].sets) is None:
            return
        models, owners = self.ensemble
        marks = {k: self.marks(k) for k in dict.fromkeys(owners.tolist())}
        scene = Scene(models, {residue for own in marks.values() for residue in own})

        def draw(k: int, ax: Any) -> None:
            scene.draw(np.flatnonzero(owners == k).tolist(), marks[k], set_colour(k), ax)
            ax.set_title(f"set {k}: {percent(sets.populations[k])}", color=set_colour(k))

        pictures = [
            Picture(
                f"molecule-{k}",
                f"Superposed structures of set {k}",
                partial(draw, k),
                {"set": [k] * len(own), "marked residue": list(own.values()), "index": list(own)},
                (3, 3.2),
                (0.02, 0.02, 0.02, 0.22),
            )
            for k, own in marks.items()
        ]
        note = (
            "Each set's typical structure is bold, and others drawn from it are thin. The coloured "
            "residues are those that best tell it from the other sets."
        ) + " Ligands are black." * scene.shows_ligand
        yield Part(25, "The structures of the sets", [Row(pictures), Note(note)], in_notebook=True)
        if picture := self._sequence():
            text = (
                "The tallest bars are the residues that carry a process. Each is the sum of its "
                "squared correlations with the features that the residue takes part in."
            )
            yield Part(71, "", [text, picture])

    def _sequence(self) -> Picture | None:
        sample = self.data.clustering and self.data.clustering.sample
        titles, vectors = self.context[FreeEnergy].processes
        if not sample or not titles:
            return None
        rows = self.chain.rows_of(sample.labels[:_FRAMES])
        values, rows = sample.values[:_FRAMES][rows >= 0], rows[rows >= 0]
        weights = self.chain.weights(rows) / self.chain.weights(rows).sum()
        x, y = (z - (weights @ z).astype(z.dtype) for z in (values, vectors[rows]))
        shared = ((y.T * weights) @ x) ** 2 / np.maximum(weights @ y**2, 1e-300)[:, None]
        variances, groups = weights @ x**2, sample.columns.values()
        scores = [shared[:, own].sum(axis=1) / max(variances[own].sum(), 1e-300) for own in groups]
        found = [self._by_residue(one) for one in np.transpose(scores)]
        if len(names := list(found[0])) < 2:
            return None
        bars = {
            title: np.array(list(own.values())) for title, own in zip(titles, found, strict=True)
        }
        draw, size = partial(_draw_sequence, names, bars), (9, 0.75 + 1.1 * len(bars))
        description = "The residues that carry each slow process"
        return Picture("residues", description, draw, {"residue": names} | bars, size)


def _draw_sequence(names: list[str], bars: dict[str, np.ndarray], first: Any) -> None:
    figure, height, x = first.figure, first.figure.get_figheight(), np.arange(len(names))
    first.remove()
    edges = {"left": 0.08, "right": 0.98, "top": 1 - 0.25 / height, "bottom": 0.5 / height}
    axes = figure.add_gridspec(len(bars), 1, hspace=0.4, **edges).subplots(
        sharex=True, squeeze=False
    )
    is_short = len(names) <= 12
    for ax, (title, scores) in zip(axes[:, 0], bars.items(), strict=True):
        ax.stairs(scores, np.arange(len(names) + 1) - 0.5, fill=True, color="#46607f")
        ax.set(ylim=(0, 1.25 * max(scores.max(), 0.01)), xlim=(-0.5, len(names) - 0.5))
        ax.locator_params(axis="y", nbins=3)
        ax.set_title(literal(title), loc="left", pad=2)
        free = np.where(scores > scores.max() / 2, scores, 0)
        for _ in range(0 if is_short else _NAMED):
            if free[k := free.argmax()] > 0:
                ax.text(k, scores[k] * 1.03, literal(names[k], 12), size=7, ha="center")
                free[np.abs(x - k) < 0.06 * len(names)] = 0
    ticks = x[:: 1 if is_short else -(-len(names) // 10)]
    ax.set_xticks(ticks, [literal(names[k], 12) for k in ticks], size=8)
    ax.set_xlabel("residue")
    figure.supylabel("squared correlations", size=9, x=0.008)

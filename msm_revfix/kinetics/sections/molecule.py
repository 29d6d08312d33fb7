"""Pictures of the molecule: each macrostate's structures, and the residues of each slow process."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import percent
from msm_revfix.core.units import literal
from msm_revfix.kinetics.maps import in_equilibrium
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.features import TellingFeatures
from msm_revfix.kinetics.sections.free_energy import FreeEnergy
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.kinetics.sections.structures import Structures
from msm_revfix.kinetics.source_and_target import possible_names
from msm_revfix.md.picture import Scene
from msm_revfix.md.residues import residue_names
from msm_revfix.md.structure_files import is_polymer
from msm_revfix.md.structures import aligned
from msm_revfix.md.topology import topology_from
from msm_revfix.report.axes import macrostate_colour
from msm_revfix.report.blocks import Note, Part, Picture, Row

# So many structures of a macrostate are superposed. They show its spread, and can be told apart.
_STRUCTURES = 10
# With more macrostates than this, their pictures are smaller, and four fit in a row.
_LARGE_PICTURES = 6
# The most residues that are marked in a structure, and that are named above the bars of a process.
# The labels of more would run into each other.
_MARKS = 5
_NAMED = 4
# A feature marks its residues only if this share of its variance lies between the macrostate and
# the others. Otherwise many features that are mere noise could add up to a mark.
_LEAST_SEPARATION = 0.2
# The most frames behind a correlation, whose error is then under 0.01 if they are independent.
_FRAMES = 20_000


class Molecule(Section):
    """Shows the macrostates as structures, if the states were made from MD files."""

    def applies(self) -> bool:
        return self.data.md is not None and self.context[Macrostates].sets is not None

    @cached_property
    def ensemble(self) -> tuple[Any, np.ndarray] | None:
        """Superposed structures, and the macrostate of each. The typical one of each comes first.

        The others are the frames that were drawn, or else the centres of states drawn by their
        population. It is None if the files would be needed and are gone.
        """
        data = self.data
        sets = self.context[Macrostates].sets
        structures = self.context[Structures]
        assert data.md and data.clustering and sets
        if structures.samples:
            by_set = defaultdict(list)
            for record in structures.typical + structures.samples:
                by_set[record["metastable_set"]].append((record["file"], record["frame"]))
            frames = [(k, frame) for k, own in by_set.items() for frame in own[:_STRUCTURES]]
            owners, places = zip(*frames, strict=True)
            with suppress(InputError):
                return aligned(data.md.structures(list(places), False)), np.array(owners)

        # Sorting exponential variates over the populations draws states without replacement.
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
        """The index in the structures of each polymer residue, by the name that features use."""
        assert self.ensemble
        shown = whole = self.ensemble[0].topology
        if self.data.md and self.data.md.known:
            whole = self.data.md.known.topology
        elif "topology" in self.data.details:
            whole = topology_from(self.data.details["topology"])
        names = defaultdict(list)  # the structures lack the solvent, but keep the order
        for residue, name in zip(whole.residues, residue_names(whole), strict=True):
            names[residue.name, residue.resSeq].append(name)
        indices = {}
        for chain in filter(is_polymer, shown.chains):
            for residue in chain.residues:
                if unused := names[residue.name, residue.resSeq]:
                    indices[unused.pop(0)] = residue.index
        return indices

    def _by_residue(self, scores: np.ndarray) -> dict[str, float]:
        """Sum a score of each feature over the residues that its name mentions, in their order."""
        assert self.data.clustering and self.data.clustering.sample
        sums: dict[str, float] = defaultdict(float)
        for feature, score in zip(self.data.clustering.sample.columns, scores, strict=True):
            for word in set(feature.split()):
                sums[word] += score
        return {name: sums[name] for name in self._residues if name in sums}

    def marks(self, number: int) -> dict[int, str]:
        """The names of the residues that best tell a macrostate from the others, by their index."""
        scores = self.context[TellingFeatures].separations.get(number)
        if scores is None:
            return {}
        found = self._by_residue(scores * (scores >= _LEAST_SEPARATION))
        best = sorted(found, key=lambda name: -found[name])[:_MARKS]
        return {self._residues[name]: name for name in best if found[name] > found[best[0]] / 2}

    @property
    def names(self) -> list[str]:
        return possible_names(self.context[Macrostates].sets)

    def pictures(self) -> tuple[list[Picture], bool]:
        """One for each macrostate, and whether they show a ligand."""
        sets = self.context[Macrostates].sets
        assert self.ensemble is not None and sets is not None
        models, owners = self.ensemble
        marks = {k: self.marks(k) for k in dict.fromkeys(owners.tolist())}
        scene = Scene(models, set().union(*marks.values()))

        def draw(k: int, ax: Any) -> None:
            scene.draw(np.flatnonzero(owners == k).tolist(), marks[k], macrostate_colour(k), ax)
            title = f"{literal(self.names[k], 24)}: {percent(sets.populations[k])}"
            ax.set_title(title, color=macrostate_colour(k))

        pictures = [
            Picture(
                f"molecule-{k}",
                f"Superposed structures of {self.names[k]}",
                partial(draw, k),
                {"set": [k] * len(own), "marked residue": list(own.values()), "index": list(own)},
                size=(3, 3.2) if len(marks) <= _LARGE_PICTURES else (2.2, 2.4),
                margins=(0.02, 0.02, 0.02, 0.22),
            )
            for k, own in marks.items()
        ]
        return pictures, scene.shows_ligand

    def parts(self) -> Iterator[Part]:
        if self.ensemble is None:
            return
        pictures, shows_ligand = self.pictures()
        note = "Each macrostate's typical structure is bold, and others drawn from it are thin."
        if any(picture.numbers["index"] for picture in pictures):
            note += " The coloured residues are those that best tell it from the others."
        if shows_ligand:
            note += " Ligands are black."
        yield Part(
            25, "The structures of the macrostates", [Row(pictures), Note(note)], in_notebook=True
        )
        picture = self._sequence_picture()
        if picture:
            text = (
                "The tallest bars are the residues that carry a process. Each is the sum of its "
                "squared correlations with the features that the residue takes part in."
            )
            yield Part(71, "", [text, picture])

    def _sequence_picture(self) -> Picture | None:
        """For each slow process, a bar for each residue."""
        sample = self.data.clustering and self.data.clustering.sample
        processes = self.context[FreeEnergy]
        if not sample or not processes.times:
            return None
        labels = sample.labels[:_FRAMES]
        values, rows, weights = in_equilibrium(self.chain, labels, sample.values[:_FRAMES])
        weights /= weights.sum()
        x, y = (z - (weights @ z).astype(z.dtype) for z in (values, processes.vectors[rows]))
        # The variance of each column that each eigenvector explains. The sine and the cosine of an
        # angle are two columns of one feature, and are summed.
        explained = ((y.T * weights) @ x) ** 2 / np.maximum(weights @ y**2, 1e-300)[:, None]
        variances = weights @ x**2
        scores = [
            explained[:, columns].sum(axis=1) / max(variances[columns].sum(), 1e-300)
            for columns in sample.columns.values()
        ]
        bars = {}
        for k, by_feature in enumerate(np.transpose(scores)):
            found = self._by_residue(by_feature)
            bars[f"process {k + 1}: {processes.times[k]}"] = np.array(list(found.values()))
        names = list(found)
        if len(names) < 2:
            return None
        return Picture(
            "residues",
            "The residues that carry each slow process",
            partial(_draw_sequence, names, bars),
            {"residue": names} | bars,
            size=(9, 0.75 + 1.1 * len(bars)),
        )


def _draw_sequence(names: list[str], bars: dict[str, np.ndarray], first: Any) -> None:
    figure = first.figure
    first.remove()
    height = figure.get_figheight()
    figure.subplots_adjust(0.08, 0.5 / height, 0.98, 1 - 0.25 / height, hspace=0.4)
    axes = figure.subplots(len(bars), sharex=True, squeeze=False).flat
    n = len(names)
    x = np.arange(n)
    is_short = n <= 12  # every residue then has a tick with its name
    for ax, (title, scores) in zip(axes, bars.items(), strict=True):
        ax.stairs(scores, np.arange(n + 1) - 0.5, fill=True, color="#46607f")
        ax.set(ylim=(0, 1.25 * max(scores.max(), 0.01)), xlim=(-0.5, n - 0.5))
        ax.locator_params("y", nbins=3)
        ax.set_title(literal(title), loc="left", pad=2)
        unnamed = np.where(scores > scores.max() / 2, scores, 0)
        for _ in range(0 if is_short else _NAMED):
            k = unnamed.argmax()
            if unnamed[k] > 0:
                ax.text(k, scores[k] * 1.03, literal(names[k], 12), size=7, ha="center")
                unnamed[abs(x - k) < 0.06 * n] = 0  # a neighbour's name would overlap this one
    ticks = x if is_short else x[:: ceil(n / 10)]
    ax.set_xticks(ticks, [literal(names[k], 12) for k in ticks], size=8)
    ax.set_xlabel("residue")
    figure.supylabel("squared correlations", size=9, x=0.008)

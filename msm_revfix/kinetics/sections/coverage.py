"""What reading found wrong, and the frames that the model leaves out, among them traps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from msm_revfix.core.linalg.matrices import restrict
from msm_revfix.core.printing import Table, listed, rounded, several
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.msm.fit import ConnectedSets
from msm_revfix.report.blocks import Note, Part
from msm_revfix.report.verdict import Check, level_of

_DROPPED_SHARE = (0.05, 0.25)
_TRAP_STAY, _TRAP_RUN = 0.1, 0.5  # of the slowest timescale, and of the mean length of a run


@dataclass(frozen=True, eq=False)
class Trap:
    """Linked states outside the model, and all their frames, in which no way back was seen."""

    labels: np.ndarray
    n_frames: int


class Coverage(Section):
    def measure(self) -> None:
        self.traps, self._tally = find_traps(self.fit.sets), self.context.counts.raw
        held = self.model.count_model.state_histogram.sum()
        self.dropped_share = float(1 - held / self._tally.visits.sum())

    @property
    def misses_states(self) -> bool:
        """Whether what the model leaves out may matter."""
        return any(check.level != "pass" for check in self.checks() if check.name != "Input")

    def checks(self) -> Iterator[Check]:
        level = level_of(self.dropped_share, _DROPPED_SHARE)
        text = f"The model holds {1 - self.dropped_share:.1%} of the assigned frames."
        advice = " The rest is not connected to it: use fewer states, or sample more."
        yield Check("Coverage", level, text + advice * (level != "pass"))
        if self.traps:
            yield Check("Traps", *self._judged_traps())
        warnings = " ".join(self.data.warnings + self.context.warnings)
        level = "caution" if warnings else "pass"
        yield Check("Input", level, warnings or "Reading the data raised no warning.")

    def _judged_traps(self) -> tuple[str, str]:
        trap, n_more = self.traps[0], len(self.traps) - 1
        stay = trap.n_frames * self.time.value / max(self.context[Timescales].slowest, 1e-300)
        text = (
            f"Runs enter state{'s' * (len(trap.labels) > 1)} {listed(trap.labels, 5)} and never "
            f"come back, so the model leaves out {several(trap.n_frames, 'frame')} there."
        )
        text += f" They stay less long in {several(n_more, 'other such place')}." * (n_more > 0)
        runs = trap.n_frames * len(self.data.dtrajs) / self.data.n_frames
        if not (stay > _TRAP_STAY or runs > _TRAP_RUN) or trap.n_frames <= 2 * self.context.lag:
            return "pass", f"{text} That is short beside the slowest timescale."
        beside = f"That is {rounded(runs)} times the length of a run."
        if _TRAP_STAY < stay < 1e15:
            beside = f"That is {rounded(stay)} times the slowest timescale."
        advice = "It may be the deepest well: start more runs there, until some leave."
        return "caution", f"{text} {beside} {advice}"

    def values(self) -> dict[str, Any]:
        return {
            "n_connected_sets": self.model.n_connected_msms,
            "dropped_share": self.dropped_share,
        }

    def parts(self) -> Iterator[Part]:
        yield Part(110, "What was dropped", [self._table(), *map(Note, self.data.notes)])

    def _table(self) -> Table:
        model, tally = self.model, self._tally
        kept, visited = model.state_symbols(), tally.labels[tally.visits > 0]
        in_sets = np.concatenate([count_model.state_symbols for count_model in model.count_models])
        others, loose = in_sets[len(kept) :], np.setdiff1d(visited, in_sets)
        groups = {
            "in the model": kept,
            f"in {model.n_connected_msms - 1} smaller sets": others,
            "in states never returned to": loose,
        }
        parts: list[tuple[str, Any, int]] = [
            (name, len(labels), tally.visits[tally.labels.searchsorted(labels)].sum())
            for name, labels in groups.items()
        ]
        parts.append(("unassigned (label -1)", "-", self.data.n_frames - tally.visits.sum()))
        rows = [(*part, f"{part[2] / self.data.n_frames:.2%}") for part in parts]
        dropped = np.sort(np.r_[others, loose])
        note = f"Labels outside the model: {listed(dropped, 20)}. See states.csv."
        note = note if len(dropped) else "No state was dropped."
        return Table(("frames", "states", "count", "share"), rows, [note])


def find_traps(sets: ConnectedSets) -> list[Trap]:
    """Those that are entered from the largest set, the longest stay first."""
    tally, inside = sets.tally, sets.members(0)
    reached = breadth_first_order(tally.pairs, inside[0], return_predecessors=False)
    if not len(outside := np.setdiff1d(reached, inside)):
        return []
    n_traps, trap = connected_components(restrict(tally.pairs, outside), directed=False)
    frames = np.bincount(trap, tally.visits[outside], n_traps)
    order = np.argsort(trap, kind="stable")
    labels = np.split(tally.labels[outside[order]], np.cumsum(np.bincount(trap))[:-1])
    return [Trap(labels[k], int(frames[k])) for k in np.argsort(-frames, kind="stable")]

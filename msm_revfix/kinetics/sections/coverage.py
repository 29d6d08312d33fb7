"""The Coverage, Traps and Input checks: what the model leaves out, and what reading warned of.

A trap is a group of linked states that runs enter from the model's connected set and never leave.
The model cannot hold it, though it may be the deepest well.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from msm_revfix.core.linalg.matrices import restrict
from msm_revfix.core.printing import Table, listed, rounded, several
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.kinetics.source_and_target import named_states
from msm_revfix.msm.fit import ConnectedSets
from msm_revfix.report.blocks import Note, Part
from msm_revfix.report.verdict import Check, level_of

# The share of the frames outside the model that still passes, and that which is still only a
# caution. A few rare states are always lost, but a large share may be a well of its own.
_DROPPED_SHARE = (0.05, 0.25)
# A trap is a caution if it holds runs for over this share of the slowest timescale, as it could
# then change that timescale.
_TRAP_STAY = 0.1
# It is also one if it holds them for over this share of a mean run, as runs that short could not
# show a longer stay.
_TRAP_RUN = 0.5


@dataclass(frozen=True, eq=False)
class Trap:
    """The trap with the most frames, and the number of other traps."""

    labels: np.ndarray
    n_frames: int
    n_others: int = 0


class Coverage(Section):
    def measure(self) -> None:
        self.trap = largest_trap(self.fit.sets)
        self.dropped_share = float(1 - self.fit.sets.shares[0])

    @property
    def misses_states(self) -> bool:
        """Whether what the model leaves out may matter."""
        return any(check.level != "pass" for check in self.checks() if check.name != "Input")

    def checks(self) -> Iterator[Check]:
        level = level_of(self.dropped_share, _DROPPED_SHARE)
        text = f"The model holds {1 - self.dropped_share:.1%} of the assigned frames."
        if level != "pass":
            text += " The rest is not connected to it: use fewer states, or sample more."
        yield Check("Coverage", level, text)
        if self.trap:
            yield Check("Traps", *self._judged(self.trap))
        warnings = " ".join(self.data.warnings + self.context.warnings)
        level = "caution" if warnings else "pass"
        yield Check("Input", level, warnings or "Reading the data raised no warning.")

    def _judged(self, trap: Trap) -> tuple[str, str]:
        """The level and the text of the Traps check."""
        text = (
            f"Runs enter {named_states(trap.labels)} and never come back, so the model "
            f"leaves out {several(trap.n_frames, 'frame')} there."
        )
        if trap.n_others:
            text += f" They stay less long in {several(trap.n_others, 'other such place')}."
        timescales = trap.n_frames * self.time.value / max(self.context[Timescales].slowest, 1e-300)
        runs = trap.n_frames * len(self.data.dtrajs) / self.data.n_frames
        is_long = timescales > _TRAP_STAY or runs > _TRAP_RUN
        if not is_long or trap.n_frames <= 2 * self.context.lag:
            return "pass", f"{text} That is short beside the slowest timescale."
        if _TRAP_STAY < timescales < 1e15:  # it is larger only if the model has no timescale
            text += f" That is {rounded(timescales)} times the slowest timescale."
        else:
            text += f" That is {rounded(runs)} times the length of a run."
        advice = "It may be the deepest well: start more runs there, until some leave."
        return "caution", f"{text} {advice}"

    def values(self) -> dict[str, Any]:
        return {
            "n_connected_sets": self.model.n_connected_msms,
            "dropped_share": self.dropped_share,
        }

    def parts(self) -> Iterator[Part]:
        yield Part(110, "What was dropped", [self._table(), *map(Note, self.data.notes)])

    def _table(self) -> Table:
        sets = self.fit.sets
        tally = sets.tally
        # These are rows of the tally.
        kept = sets.members(0)
        visited = np.flatnonzero(tally.visits)
        groups = {
            "in the model": kept,
            f"in {len(sets) - 1} smaller connected sets": sets.states[len(kept) :],
            "in states never returned to": np.setdiff1d(visited, sets.states),
        }
        parts: list[tuple[str, Any, int]] = [
            (name, len(states), tally.visits[states].sum()) for name, states in groups.items()
        ]
        parts.append(("unassigned (label -1)", "-", self.data.n_frames - tally.visits.sum()))
        rows = [(*part, f"{part[2] / self.data.n_frames:.2%}") for part in parts]
        dropped = tally.labels[np.setdiff1d(visited, kept)]
        note = "No state was dropped."
        if len(dropped):
            note = f"Labels outside the model: {listed(dropped, 20)}. See states.csv."
        return Table(("frames", "states", "count", "share"), rows, [note])


def largest_trap(sets: ConnectedSets) -> Trap | None:
    """Among the traps that are entered from the largest connected set, that with most frames."""
    tally = sets.tally
    inside = sets.members(0)
    reached = breadth_first_order(tally.pairs, inside[0], return_predecessors=False)
    outside = np.setdiff1d(reached, inside)
    if not len(outside):
        return None
    n_traps, trap_of = connected_components(restrict(tally.pairs, outside), directed=False)
    frames = np.bincount(trap_of, tally.visits[outside])
    return Trap(tally.labels[outside[trap_of == frames.argmax()]], int(frames.max()), n_traps - 1)

"""How well a model meets the measurements to which its populations were reweighted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, Tabulated, listed, percent, several
from msm_revfix.kinetics.section import Section
from msm_revfix.report.blocks import Part, Picture, Row
from msm_revfix.report.methods import Statement
from msm_revfix.report.verdict import Check, wrapped

# A measurement is missed if the model is this many of its errors off, which noise seldom explains.
_MISSED = 3
# If a smaller share of the effective frames is left, the result gets a caution. At this share, the
# statistical errors have about tripled.
_FEW_FRAMES = 0.1
# The checks that test a model against the frames, which a reweighted model is not meant to fit.
_OF_THE_SIMULATION = ("Kinetics", "States", "Lag", "Prediction", "Barrier", "Passage")


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentFit(Tabulated):
    """What `Study.experiment` holds. Each array has an entry for each measurement.

    Attributes:
        measured: the values that were given.
        errors: their standard errors.
        before: the averages of the simulation.
        after: those with the reweighted populations.
        left_out: each average after reweighting to all the other measurements, the fair test.
        reach: two rows, with the lowest and the highest mean of any state.
        effective_share: the effective frames after reweighting, as a share of those before.
        error_factor: by which the errors were widened in the fit, so as not to follow their noise.
    """

    measured: np.ndarray
    errors: np.ndarray
    before: np.ndarray
    after: np.ndarray
    left_out: np.ndarray
    reach: np.ndarray
    effective_share: float
    error_factor: float
    _checks: list[Check]  # Those of the model before reweighting.

    def _fields(self) -> dict[str, Any]:
        """The public attributes as plain values, as a dataset saves them."""
        return {name: np.array(value).tolist() for name, value in self._attributes().items()}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], checks: list[Check]) -> "ExperimentFit":
        values = {k: np.array(own) if isinstance(own, list) else own for k, own in fields.items()}
        return cls(**values, _checks=checks)  # type: ignore[arg-type]

    def _misfit(self, averages: np.ndarray) -> float:
        """The root mean square by which these averages miss the measurements, in errors."""
        return float(np.sqrt(np.mean(((averages - self.measured) / self.errors) ** 2)))

    @property
    def _doubts(self) -> list[str]:
        low, high = self.reach + np.outer([-1, 1], self.errors)
        is_beyond = (self.measured < low) | (self.measured > high)
        is_missed = (np.abs(self.after - self.measured) > _MISSED * self.errors) & ~is_beyond
        doubts = []
        if is_beyond.any():
            doubts.append(
                f"Measurement {listed(np.flatnonzero(is_beyond))} (from 0) is out of the "
                "simulation's reach: no state has such a mean. Check its unit and how it is "
                "computed, or sample the missing conformation."
            )
        if is_missed.any():
            doubts.append(
                f"Measurement {listed(np.flatnonzero(is_missed))} (from 0) is still over {_MISSED} "
                "errors off: no reweighting meets all the measurements and also predicts those "
                "left out."
            )
        if self.effective_share < _FEW_FRAMES:
            doubts.append(
                f"Reweighting leaves only {percent(self.effective_share)} of the effective frames, "
                "so the result rests on states that were seldom seen."
            )
        return doubts

    def _sentence(self) -> str:
        before, after, left_out = map(self._misfit, (self.before, self.after, self.left_out))
        fair = ""
        if len(self.measured) > 1:
            fair = f", and {left_out:.2g} when each is left out of the fit"
        return (
            f"In units of their errors, the measurements are missed by {before:.2g} before "
            f"reweighting, {after:.2g} after it{fair} (root mean square). "
            f"{percent(self.effective_share)} of the effective frames are left."
        )

    def _columns(self) -> dict[str, np.ndarray]:
        names = ("measured", "errors", "before", "after", "left_out")
        return {name: getattr(self, name) for name in names}

    def _table(self) -> Table:
        rows = [(k, *row) for k, row in enumerate(zip(*self._columns().values(), strict=True))]
        header = ("measurement", "measured", "error", "before", "after", "left out")
        return Table(header, rows, [wrapped(self._sentence())])

    def _draw(self, ax: Any) -> None:
        numbers = np.arange(len(self.measured))
        ax.axhspan(-1, 1, color="0.9")
        for name, marker in (("before", "x"), ("after", "o"), ("left_out", "+")):
            misses = (getattr(self, name) - self.measured) / self.errors
            ax.plot(numbers, misses, marker, label=name.replace("_", " "))
        ax.set(xlabel="measurement", ylabel="model - measured, in errors")
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)


class Experiment(Section):
    """The section of a reweighted study that compares it with the measurements."""

    @property
    def agreement(self) -> ExperimentFit | None:
        return self.context.options.experiment

    def applies(self) -> bool:
        return self.agreement is not None

    def methods(self) -> Iterator[Statement]:
        assert self.agreement is not None
        measured = several(len(self.agreement.measured), "measured average")
        text = f"That distribution is the simulation's, reweighted by maximum entropy to {measured}"
        yield Statement(55, text, ["A. Cesari, S. Reißer and G. Bussi, Computation 6, 15 (2018)."])

    def with_own_checks(self, checks: list[Check]) -> list[Check]:
        """The study's checks, with those against the frames taken from before reweighting.

        A reweighted model is meant to differ from the frames, so it would fail them.
        """
        if self.agreement is None:
            return checks
        kept = [check for check in checks if check.name not in _OF_THE_SIMULATION]
        return kept + [
            Check(check.name, check.level, f"Before reweighting: {check.text}")
            for check in self.agreement._checks
            if check.name in _OF_THE_SIMULATION
        ]

    def checks(self) -> Iterator[Check]:
        found = self.agreement
        if found is None:
            return
        doubts = found._doubts
        worst_allowed = max(1.2 * found._misfit(found.before), 1)
        if len(found.measured) > 1 and found._misfit(found.left_out) > worst_allowed:
            doubts.append("So the reweighting does not carry over from one measurement to another.")
        level = "caution" if doubts else "pass"
        yield Check("Experiment", level, " ".join([found._sentence(), *doubts]))

    def values(self) -> dict[str, Any]:
        return {"experiment": self.agreement}

    def printed(self) -> list[Any]:
        return [self.agreement]

    def parts(self) -> Iterator[Part]:
        found = self.agreement
        if found is None:
            return
        numbers = found._columns()
        picture = Picture("experiment", "How far each measurement is missed", found._draw, numbers)
        yield Part(5, "Agreement with experiment", [Row([picture, found._table()])])

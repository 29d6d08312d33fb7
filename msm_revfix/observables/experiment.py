"""How well a model whose populations were tilted meets the measurements."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, Tabulated, listed, percent
from msm_revfix.kinetics.section import Section
from msm_revfix.report.blocks import Part, Picture, Row
from msm_revfix.report.verdict import Check, wrapped

_MISSED = 3  # errors of a measurement
_FEW_FRAMES = 0.1  # their effective share
_OF_THE_SIMULATION = ("Kinetics", "States", "Lag", "Prediction", "Barrier", "Passage")


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentFit(Tabulated):
    """What `Study.experiment` holds. Each array has an entry for each measurement.

    Attributes:
        measured: the values that were given.
        errors: their standard errors.
        before: the averages of the simulation.
        after: those with the tilted populations.
        left_out: each average after a tilt to all the other measurements, which is the fair test.
        reach: two rows, with the lowest and the highest mean of any state.
        effective_share: of the frames, as a share of the effective frames before the tilt.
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
    _checks: list[Check]  # of the simulation's own model

    def _fields(self) -> dict[str, Any]:
        """The public ones, as a dataset saves them."""
        return {name: np.array(own).tolist() for name, own in vars(self).items() if name[0] != "_"}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], checks: list[Check]) -> "ExperimentFit":
        values = {k: np.array(own) if isinstance(own, list) else own for k, own in fields.items()}
        return cls(**values, _checks=checks)  # type: ignore[arg-type]

    def _misfit(self, averages: np.ndarray) -> float:
        return float(np.sqrt(np.mean(((averages - self.measured) / self.errors) ** 2)))

    @property
    def _doubts(self) -> list[str]:
        low, high = self.reach + np.outer([-1, 1], self.errors)
        is_beyond = (self.measured < low) | (self.measured > high)
        is_missed = (np.abs(self.after - self.measured) > _MISSED * self.errors) & ~is_beyond
        beyond, missed = listed(np.flatnonzero(is_beyond)), listed(np.flatnonzero(is_missed))
        doubts = {
            f"Measurement {beyond} (from 0) is out of the simulation's reach: no state has such a "
            "mean. Check its unit and how it is computed, or sample the missing "
            "conformation.": is_beyond.any(),
            f"Measurement {missed} (from 0) is still over {_MISSED} errors off: no tilt meets "
            "all the measurements and also predicts those left out.": is_missed.any(),
            f"The tilt leaves only {percent(self.effective_share)} of the effective frames, so the "
            "result rests on states that were seldom seen.": self.effective_share < _FEW_FRAMES,
        }
        return [text for text, holds in doubts.items() if holds]

    def _sentence(self) -> str:
        before, after, left_out = map(self._misfit, (self.before, self.after, self.left_out))
        fair = f", and {left_out:.2g} when each is left out of the fit" * (len(self.measured) > 1)
        return (
            f"In units of their errors, the measurements are missed by {before:.2g} before the "
            f"tilt, {after:.2g} after it{fair} (root mean square). "
            f"{percent(self.effective_share)} of the effective frames are left."
        )

    def _table(self) -> Table:
        columns = self.measured, self.errors, self.before, self.after, self.left_out
        rows = [(k, *row) for k, row in enumerate(zip(*columns, strict=True))]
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
    @property
    def agreement(self) -> ExperimentFit | None:
        return self.context.options.experiment

    def applies(self) -> bool:
        return self.agreement is not None

    def with_own_checks(self, checks: list[Check]) -> list[Check]:
        """A tilted model is meant to differ from the frames. So what tests a model against those
        is taken from the model before the tilt."""
        if self.agreement is None:
            return checks
        kept = [check for check in checks if check.name not in _OF_THE_SIMULATION]
        return kept + [
            Check(check.name, check.level, f"Before the tilt: {check.text}")
            for check in self.agreement._checks
            if check.name in _OF_THE_SIMULATION
        ]

    def checks(self) -> Iterator[Check]:
        if (found := self.agreement) is None:
            return
        doubts, others = found._doubts, len(found.measured) > 1
        if others and found._misfit(found.left_out) > max(1.2 * found._misfit(found.before), 1):
            doubts = [*doubts, "So the tilt does not carry over from one measurement to another."]
        yield Check(
            "Experiment", "caution" if doubts else "pass", " ".join([found._sentence(), *doubts])
        )

    def values(self) -> dict[str, Any]:
        return {"experiment": self.agreement and self.agreement.to_dict()}

    def printed(self) -> list[Any]:
        return [self.agreement]

    def parts(self) -> Iterator[Part]:
        if (found := self.agreement) is not None:
            numbers = {
                k: getattr(found, k) for k in ("measured", "errors", "before", "after", "left_out")
            }
            picture = Picture(
                "experiment", "How far each measurement is missed", found._draw, numbers
            )
            yield Part(5, "Agreement with experiment", [Row([picture, found._table()])])

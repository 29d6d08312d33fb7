"""How the model was fitted, and how near that fit is to the exact optimum."""

from collections.abc import Iterator
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from msm_revfix.core.messages import option
from msm_revfix.core.printing import Table, listed, percent, several
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.report.blocks import Note, Part
from msm_revfix.report.verdict import Check, wrapped


class Certificate(Section):
    def measure(self) -> None:
        self.result, self.settings = self.model.solver_results[0], self.model.settings
        self.is_proven = self.settings["objective"] != "likelihood"

    def checks(self) -> Iterator[Check]:
        bound, warning = self.result.error_bound, self.context.warned(ConvergenceWarning)
        text = f"Within about {bound:.1e} of the reversible maximum-likelihood estimate"
        if self.is_proven:
            norm = " under count weights" * (self.settings["weights"] == "counts")
            text = f"Proven within {bound:.1e} of the nearest reversible chain{norm}"
        text += ", before the delay correction" * (self.settings["delay"] > 0) + "."
        yield Check("Optimum", "caution" if warning else "pass", warning or text)

    def values(self) -> dict[str, Any]:
        found = {key: getattr(self.result, key) for key in ("converged", "error_bound", "distance")}
        return found | {"error_bound_is_proven": self.is_proven}

    def parts(self) -> Iterator[Part]:
        result, settings, bound = self.result, self.settings, "estimated distance to the exact MLE"
        rows = [
            ("objective", settings["objective"]),
            ("weights", settings["weights"] or "none"),
            ("solver", settings["solver"] if self.is_proven else "newton"),
            ("converged", result.converged),
            ("steps", result.n_iter),
            (
                "proven distance to the exact optimum, at most" if self.is_proven else bound,
                result.error_bound,
            ),
            ("relative distance from the counts' matrix", result.relative_distance),
            ("detailed-balance residual", result.detailed_balance_residual),
            ("stationarity residual", result.stationarity_residual),
            ("row-sum residual", result.stochasticity_residual),
        ]
        yield Part(120, "Certificate", [self.sentence, Table(("largest set", "value"), rows)])

    @property
    def sentence(self) -> str:
        text = "The duality gap bounds how far the matrix can be from the exact optimum."
        if not self.is_proven:
            text = (
                "The distance to the exact MLE is an estimate and not a proof: it is twice the "
                "size, in the Frobenius norm, of the last Newton step. The duality gap does not "
                "apply."
            )
        if self.model.delay_correction is None:
            return text
        return (
            f"{text} That figure is for the chain before the delay correction, which moves the "
            "matrix away from the optimum on purpose. The distance from the counts' matrix and the "
            "residuals are for the matrix returned."
        )


class Method(Section):
    def values(self) -> dict[str, Any]:
        return {
            "n_frames": self.data.n_frames,
            "n_states": self.model.n_states,
            "lag": self.model.lagtime,
            "time_unit": self.time.unit,
            "objective": self.model.settings["objective"],
            "weights": self.model.settings["weights"] or "none",
            "delay": self.model.settings["delay"],
        }

    def notes(self) -> list[str]:
        lag, dtrajs = self.context.lag, self.data.dtrajs
        if (choice := self.context[Timescales].lag_choice) is not None:
            return [choice.text, *self.context.warnings]
        short = sum(len(labels) <= lag for labels in dtrajs)
        return [f"{short} of {len(dtrajs)} trajectories are too short for lag {lag}."] * (short > 0)

    def printed(self) -> Iterator[str]:
        certificate = self.context[Certificate]
        needs_more = self.model.delay_correction is not None or not certificate.is_proven
        yield "\n".join(map(wrapped, [self._sentence(), *[certificate.sentence] * needs_more]))

    def parts(self) -> Iterator[Part]:
        n_runs, lag = len(self.data.dtrajs), self.time.show(self.context.lag)
        size = (
            f"{self.data.n_frames:,} frames in {n_runs} trajector{'y' if n_runs == 1 else 'ies'} "
            f"\N{MIDDLE DOT} {several(self.model.n_states, 'state')} \N{MIDDLE DOT} lag {lag}"
        )
        limit = "No check can see a state that the simulation never visited."
        yield Part(-2, "", [Note(size)], in_notebook=True)
        text = " ".join([self._sentence(), *self.notes(), limit])
        yield Part(1, "", [Note(text)], in_notebook=True)

    def _sentence(self) -> str:
        weights = "with count weights" if self.model.settings["weights"] else "unweighted"
        text = "the reversible maximum-likelihood chain"
        if self.context[Certificate].is_proven:
            chosen = self.context.options.settings.weights == "auto"
            text = f"the nearest reversible chain, {weights}"
            text += f" (chosen by {option('weights', 'auto')})" * chosen
        return f"The fit is {text}.{self._delay_sentence()}"

    def _delay_sentence(self) -> str:
        chosen = self.fit.settings.auto_delay and not self.context.on_barrier
        if (correction := self.model.delay_correction) is None:
            return " The data chose no delay, as none changes the slowest timescale." * chosen
        start = (
            f" A delay of {self.time.show(correction.delay)}{', chosen from the data,' * chosen}"
        )
        if not (done := [row for row in self.context[Timescales].corrections if row["corrected"]]):
            return f"{start} corrected no process."
        numbers, factors = [row["process"] for row in done], [f"{r['factor']:.2f}" for r in done]
        what = f"timescales of processes {listed(numbers)} by factors of"
        if len(numbers) == 1:
            what = f"timescale of process {numbers[0]} by a factor of"
        shift = correction.population_shift
        moved = f" It moved {percent(shift)} of the population." * (shift > 0)
        return f"{start} corrected the {what} {listed(factors)}.{moved}"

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
    """The Optimum check. Only the nearest chain has a proof; the MLE's bound is an estimate."""

    def measure(self) -> None:
        self.result = self.model.solver_results[0]
        self.is_proven = self.fit.settings.objective != "likelihood"

    def checks(self) -> Iterator[Check]:
        bound = self.result.error_bound
        if self.is_proven:
            text = f"Proven within {bound:.1e} of the nearest reversible chain"
            if self.fit.settings.weights:
                text += " under count weights"
        else:
            text = f"Within about {bound:.1e} of the reversible maximum-likelihood estimate"
        text += ", before the delay correction." if self.fit.settings.delay else "."
        warning = self.context.warned(ConvergenceWarning)
        yield Check("Optimum", "caution" if warning else "pass", warning or text)

    def values(self) -> dict[str, Any]:
        found = {key: getattr(self.result, key) for key in ("converged", "error_bound", "distance")}
        return found | {"error_bound_is_proven": self.is_proven}

    def parts(self) -> Iterator[Part]:
        result = self.result
        settings = self.fit.settings
        bound = "estimated distance to the exact MLE"
        if self.is_proven:
            bound = "proven distance to the exact optimum, at most"
        rows = [
            ("objective", settings.objective),
            ("weights", settings.weights or "none"),
            ("solver", settings.solver.name if self.is_proven else "newton"),
            ("converged", result.converged),
            ("steps", result.n_iter),
            (bound, result.error_bound),
            ("relative distance from the counts' matrix", result.relative_distance),
            ("detailed-balance residual", result.detailed_balance_residual),
            ("stationarity residual", result.stationarity_residual),
            ("row-sum residual", result.stochasticity_residual),
        ]
        table = Table(("largest connected set", "value"), rows)
        yield Part(120, "Certificate", [self.sentence, table])

    @property
    def sentence(self) -> str:
        """What the bound on the error means."""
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
    """The size of the data, and a few sentences on the lag, the weights and the delay."""

    def values(self) -> dict[str, Any]:
        settings = self.fit.settings
        return {
            "n_frames": self.data.n_frames,
            "n_states": self.model.n_states,
            "lag": self.model.lagtime,
            "time_unit": self.time.unit,
            "objective": settings.objective,
            "weights": settings.weights or "none",
            "delay": settings.delay,
        }

    def notes(self) -> list[str]:
        choice = self.context[Timescales].lag_choice
        if choice is not None:
            return [choice.text, *self.context.warnings]
        lag = self.context.lag
        n_short = sum(len(labels) <= lag for labels in self.data.dtrajs)
        if not n_short:
            return []
        return [f"{n_short} of {len(self.data.dtrajs)} trajectories are too short for lag {lag}."]

    def printed(self) -> Iterator[str]:
        text = wrapped(self._sentences())
        certificate = self.context[Certificate]
        if self.model.delay_correction is not None or not certificate.is_proven:
            text += "\n" + wrapped(certificate.sentence)
        yield text

    def parts(self) -> Iterator[Part]:
        n_runs = len(self.data.dtrajs)
        runs = "trajectory" if n_runs == 1 else "trajectories"
        size = (
            f"{self.data.n_frames:,} frames in {n_runs} {runs} \N{MIDDLE DOT} "
            f"{several(self.model.n_states, 'state')} \N{MIDDLE DOT} "
            f"lag {self.time.show(self.context.lag)}"
        )
        limit = "No check can see a state that the simulation never visited."
        yield Part(-2, "", [Note(size)], in_notebook=True)
        text = " ".join([self._sentences(), *self.notes(), limit])
        yield Part(1, "", [Note(text)], in_notebook=True)

    def _sentences(self) -> str:
        """What was fitted, and what the delay did to it."""
        text = "the reversible maximum-likelihood chain"
        if self.context[Certificate].is_proven:
            weights = "with count weights" if self.fit.settings.weights else "unweighted"
            text = f"the nearest reversible chain, {weights}"
            if self.context.options.settings.weights == "auto":
                text += f" (chosen by {option('weights', 'auto')})"
        text = f"The fit is {text}."
        is_chosen = self.fit.settings.auto_delay and not self.context.on_barrier
        correction = self.model.delay_correction
        if correction is None:
            if is_chosen:
                text += " The data chose no delay, as none changes the slowest timescale."
            return text
        text += f" A delay of {self.time.show(correction.delay)}"
        if is_chosen:
            text += ", chosen from the data,"
        done = [row for row in self.context[Timescales].corrections if row["corrected"]]
        if not done:
            return f"{text} corrected no process."
        numbers = listed([row["process"] for row in done])
        factors = listed([f"{row['factor']:.2f}" for row in done])
        if len(done) == 1:
            text += f" corrected the timescale of process {numbers} by a factor of {factors}."
        else:
            text += f" corrected the timescales of processes {numbers} by factors of {factors}."
        if correction.population_shift > 0:
            text += f" It moved {percent(correction.population_shift)} of the population."
        return text

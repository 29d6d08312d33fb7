"""How the model was fitted, and how near that fit is to the exact optimum."""

from collections.abc import Iterator
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from msm_revfix import __version__
from msm_revfix.core.messages import option
from msm_revfix.core.printing import Table, listed, percent, several
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.report.blocks import Note, Part
from msm_revfix.report.methods import PRINZ, Statement
from msm_revfix.report.verdict import Check, wrapped

_NEAREST = (
    "F. Durastante, M. Gnazzo and B. Meini, A Riemannian optimization approach for finding the "
    "nearest reversible Markov chain, arXiv:2505.16762 (2025)."
)
_IMPLIED_TIMESCALES = "W. C. Swope, J. W. Pitera and F. Suits, J. Phys. Chem. B 108, 6571 (2004)."
_OPERATOR_MODELS = "F. Nüske et al., J. Chem. Phys. 146, 094104 (2017)."
_BLOCK_BOOTSTRAP = "H. R. Künsch, Ann. Stat. 17, 1217 (1989)."
_DEEPTIME = "M. Hoffmann et al., Mach. Learn.: Sci. Technol. 3, 015009 (2022)."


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

    def methods(self) -> Iterator[Statement]:
        settings = self.fit.settings
        text = f"Transitions were counted at a lag of {self.time.show(self.context.lag)}"
        if settings.count_mode != "sliding":
            text += f", in the count mode {settings.count_mode}"
        choice = self.context[Timescales].lag_choice
        if choice is not None and choice.converged:
            text += ", the shortest at which the implied timescales had converged"
        elif choice is not None:
            text += "; the implied timescales were not shown to have converged at any lag"
        yield Statement(40, text, [] if choice is None else [_IMPLIED_TIMESCALES])
        text = f"On the largest connected set, of {several(self.model.n_states, 'state')}, the"
        if self.context[Certificate].is_proven:
            norm = "a norm weighted by the counts" if settings.weights else "the Frobenius norm"
            vector = "the same" if settings.pi is None else "a prescribed"
            text += (
                " row-normalised counts were replaced by the nearest reversible transition matrix "
                f"with {vector} stationary distribution, in {norm}"
            )
            yield Statement(50, text, [_NEAREST])
        else:
            text += " reversible transition matrix of maximum likelihood was estimated"
            if settings.pi is not None:
                text += ", with a prescribed stationary distribution"
            yield Statement(50, text, [PRINZ])
        yield from self._delay_statements()
        yield from self._error_statements()
        yield Statement(
            120, f"The analysis used msm_revfix {__version__} and deeptime", [_DEEPTIME]
        )

    def _delay_statements(self) -> Iterator[Statement]:
        correction = self.model.delay_correction
        if correction is None or not correction.corrected.any():
            yield Statement(60, "The timescales are those of that matrix, with no delay correction")
            return
        n_corrected = int(correction.corrected.sum())
        what = "The timescale of one slow process was"
        if n_corrected > 1:
            what = f"The timescales of {n_corrected} slow processes were"
        if correction.population_shift > 0:
            what = f"{what.rpartition(' ')[0]} and the populations were"
        text = (
            f"{what} corrected for recrossings of the states' borders, from how correlations "
            f"decay after a delay of {self.time.show(correction.delay)}"
        )
        if self.fit.settings.auto_delay:
            text += " that was chosen from the data"
        yield Statement(60, f"{text}, much as in observable operator models", [_OPERATOR_MODELS])

    def _error_statements(self) -> Iterator[Statement]:
        context = self.context
        if not context.n_samples:
            yield Statement(80, "No error bars were computed")
            return
        n_blocks = len(context.options.resampling.blocks(context.frames, context.lag))
        how = "each resample was fitted anew"
        if context.scanned.by_lag[context.lag].measured.method == "projected":
            how = "each resample was projected on the fitted model, to first order"
        text = (
            f"The 95% intervals are from {context.n_samples} bootstrap resamples of {n_blocks} "
            f"blocks of frames; {how}, and intervals were widened where few events were seen"
        )
        yield Statement(80, text, [_BLOCK_BOOTSTRAP])
        if self.fit.settings.pi_errors is not None:
            yield Statement(81, "They include the errors of the prescribed distribution")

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

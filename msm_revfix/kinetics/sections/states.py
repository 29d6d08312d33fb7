"""Whether the features hold a slower process than the model does, and how the states were chosen.

No function of the frames decays more slowly than the slowest process. So the decay of the slowest
combinations of the features, on held-out data, is a lower bound on the true timescale.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from msm_revfix.core.messages import option
from msm_revfix.core.printing import Table, listed, rounded
from msm_revfix.core.units import show_time, suited
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.report.blocks import Part
from msm_revfix.report.verdict import SKIPPED, Check
from msm_revfix.states.ivac import N_STRETCHES, SlowCoordinates, n_levels, stretches

# A decay is measured only from a correlation that is this many standard errors above zero, as the
# ratio of two noisy correlations means nothing.
_SEEN = 4
# For each level of the check, the standard errors and the factor by which a decay must be slower
# than the model. Many decays are tried, so two standard errors would raise false alarms. The
# factor 1.3 is the accuracy that a pass promises.
_LIMITS = {"fail": (4, 1.5), "caution": (3, 1.3)}
# The stretches of the data that must share a correlation, for its standard error to mean anything.
_FEWEST_STRETCHES = 4
# The states tell a coordinate's values apart if this share of its variance lies between them. It
# decides only which advice is given.
_RESOLVED = 0.7


class Decay(NamedTuple):
    """The share of a coordinate's correlation that is left after a further `span`, in frames."""

    share: float
    error: float
    span: int
    n_frames: int  # of the data, which can show nothing slower
    carriers: list[str]  # the features in which the coordinate lies
    is_resolved: bool  # whether the states tell its values apart

    def time(self, n_errors: float = 0) -> float:
        """The timescale of that decay, less so many standard errors."""
        share = self.share - n_errors * self.error
        return 1 / max(-np.log(share) / self.span, 1 / self.n_frames) if share > 0 else 0.0


class States(Section):
    def measure(self) -> None:
        clustering = self.data.clustering
        self._slow = clustering.slow if clustering else ()
        self._tried = clustering.tried if clustering else ()
        self._decays: list[Decay] = []
        for slow in self._slow:
            runs = zip(slow.numbers, slow.lengths, strict=True)
            labels = [self.data.dtrajs[k][:: slow.stride][:length] for k, length in runs]
            rows = self.chain.rows_of(np.concatenate(labels))
            if len(rows) == len(slow.values):
                self._decays += _decays(slow, rows)

    def checks(self) -> list[Check]:
        return [Check("States", *self._judged())] if self.context.relaxes else []

    def _judged(self) -> tuple[str, str]:
        """The level and the text of the States check."""
        if not self._slow:
            return SKIPPED, "The states could not be checked, as that needs their features."
        own = self.context[Timescales].slowest / self.time.value
        for level, (n_errors, factor) in _LIMITS.items():
            slower = [d for d in self._decays if d.time(n_errors) > own and d.time() > factor * own]
            if slower:
                decay = max(slower, key=lambda d: d.time(n_errors))
                least = show_time(decay.time(2) * self.time.value, self.time.unit, rounded)
                return level, (
                    f"The features hold a process of at least {least}, which the model has lost. "
                    f"It lies in {listed(decay.carriers)}. {self._advice(decay)}"
                )
        return "pass", "No combination of the features relaxes more slowly than the model does."

    def _advice(self, decay: Decay) -> str:
        if decay.is_resolved:
            delay = "" if self.fit.settings.auto_delay else f"{option('delay', 'auto')}, or "
            return f"The states do tell it apart, so use {delay}a longer lag."
        if len(self._slow) > 1:
            return "Make new states from all the runs, as some were added after these were made."
        if self._tried:
            return f"Use more states with {option('tica', 'auto')}, or only those features."
        return f"Leave out {option('tica')}, so that the coordinates are chosen from the data."

    def values(self) -> dict[str, Any]:
        candidates = [
            {"states": name, "score": score * self.time.value, "chosen": chosen}
            for name, score, chosen in self._tried
        ]
        return {"state_candidates": candidates}

    def parts(self) -> Iterator[Part]:
        if len(self._tried) < 2:
            return
        names, scores, chosen = zip(*self._tried, strict=True)
        times = np.array(scores) * self.time.value
        factor, unit = suited(self.time.unit, times)
        rows = list(zip(names, map(rounded, times * factor), chosen, strict=True))
        text = (
            "A candidate's score is how long the slowest function of its states stays correlated. "
            "States that blur the slowest process score less than its timescale. Where the runs "
            "are far shorter than that process, the states are refined until those on its barrier "
            "are left within a frame."
        )
        table = Table(("candidate", f"score ({unit})", "chosen"), rows)
        yield Part(75, "How the states were chosen", [text, table])


def _decays(slow: SlowCoordinates, rows: np.ndarray) -> Iterator[Decay]:
    """The decay of each coordinate from each of a grid of lags to three times that lag.

    The ratio of the two covariances cancels their amplitude, as the delay does. Both have the same
    starts, and are taken about their own means. So they hold no constant, even if the runs start
    far from equilibrium. `rows` has the model's state of each frame, or -1.
    """
    series = slow.series
    in_model = rows >= 0
    if not in_model.any():
        return
    values = series.frames.astype(float)
    frames_after = series.frames_after
    stretch = stretches(len(rows))
    n_frames = len(values) * series.stride
    resolved = [_is_resolved(own, rows[in_model]) for own in values[in_model].T]
    for near in (0, *2 ** np.arange(n_levels(series) - 1)):
        far = max(3 * near, 1)
        starts = np.flatnonzero((frames_after >= far) & in_model)
        starts = starts[in_model[starts + near] & in_model[starts + far]]
        if not len(starts):
            return
        span = (far - near) * series.stride
        first, *later = (x - x.mean(axis=0) for x in (values[starts + k] for k in (0, near, far)))
        for column in range(values.shape[1]):
            # The two covariances are summed by stretch, whose scatter gives the standard errors.
            products = (first[:, column] * x[:, column] for x in later)
            at_near, at_far = (np.bincount(stretch[starts], p, N_STRETCHES) for p in products)
            total = at_near.sum()
            is_shared = total**2 >= _FEWEST_STRETCHES * at_near @ at_near
            if is_shared and total > _SEEN * at_near.std() * np.sqrt(N_STRETCHES):
                share = at_far.sum() / total
                error = np.linalg.norm(at_far - share * at_near) / total
                yield Decay(share, error, span, n_frames, slow.carriers[column], resolved[column])


def _is_resolved(values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether most of the variance of `values` lies between the states `rows`."""
    values = values - values.mean()
    between = np.bincount(rows, values) ** 2 @ (1 / np.maximum(np.bincount(rows), 1))
    return bool(between > _RESOLVED * values @ values)

"""The pathways between two ends, with their passage time beside the one that the runs show."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.messages import either, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, change_in_words, rounded, several
from msm_revfix.core.units import FrameTime, show_time
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.bootstrap.measuring import Quantities, Workers, measure
from msm_revfix.kinetics.bootstrap.quantities import Transition
from msm_revfix.kinetics.bootstrap.resampling import Estimate, Resampling, frames_behind
from msm_revfix.kinetics.counted_passages import CountedPassages, passages_in
from msm_revfix.kinetics.partition import Partition
from msm_revfix.kinetics.paths import TransitionPaths, draw_pathways, main_flow, paths_between
from msm_revfix.kinetics.section import MANY_PASSAGES, Headline, Section, interval_span
from msm_revfix.kinetics.sections.free_energy import FreeEnergy
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.kinetics.source_and_target import End, GivenEnds, end_warnings
from msm_revfix.msm.barrier_starts import started_on_barrier
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.fit import Fit
from msm_revfix.report.blocks import (
    BARE,
    Note,
    Part,
    Picture,
    Row,
    Sentence,
    in_words,
    network_size,
)
from msm_revfix.report.verdict import SKIPPED, AdvisedCheck, Check

_NO_SETS = "The model has no metastable sets, so it has no pathways."
_WINDOW, _WINDOW_OF_RUN = 0.05, 1 / 3  # of the relaxation between two ends, and of the runs
_FROM_COUNTED, _RECROSSED = 1.3, 1.5
_PASSAGE_DRIFT, _PASSAGE_GROWTH = 1.2, 1.15  # the second is for growth with the lag, a known bias


class Pathways(Section):
    """The rest of a study goes on without them. `fault` says why they or their ends are None."""

    ends: tuple[End | None, End | None] | None = None
    paths: TransitionPaths | None = None
    fault = ""

    def measure(self) -> None:
        given, self._sets = self.context.options.ends, self.context[Sets].sets
        try:
            if self._sets is None:
                raise ValueError(_NO_SETS)
            self.ends = given.in_model(self.chain, self._sets)
            self.paths = _paths(self.chain, self._sets, self.ends, given.ligand, self.time)
        except ValueError as error:
            self.fault = str(error)
        if self.paths is not None:
            self.context[FreeEnergy].columns["committor"] = self.paths.committor

    def quantities(self, lag: int) -> Quantities:
        if self.paths is None or lag > 2.5 * self.context.lag:
            return {}
        return {
            "transition": Transition.between(self.paths, has_error_bars=lag == self.context.lag)
        }

    def finish(self, estimates: dict[str, Estimate]) -> None:
        if self.paths is not None:
            self.paths = _with_data(self.paths, estimates["transition"], self.fit, self.time)
            self.by_lag = self.context.scanned.stacked("transition").value[:, 0]

    def headlines(self) -> Iterator[Headline]:
        if (paths := self.paths) is None:
            return
        mfpt, counted = (paths.mfpt, paths.mfpt_low, paths.mfpt_high), paths.counted
        time, rest = in_words(self.time.unit, *mfpt)
        rest += "."
        if counted and counted.n_forward and not self.context.is_about_binding:
            rest += (
                f" The runs hold {several(counted.n_forward, 'such passage')}, and the counted "
                f"time is {in_words(self.time.unit, counted.time)[0]}."
            )
        said = [f"Going from {paths.description} takes on average ", time, rest]
        times = self.context[Timescales]
        if self.context.lacks_time_order:
            said = []
        elif times.at_least is not None:
            least = in_words(self.time.unit, paths.mfpt * times.at_least / times.slowest)[0]
            said = [f"{said[0]}at least ", least, "."]
        yield Headline(
            "passage time", interval_span(*mfpt[1:]), said, counted.n_forward if counted else 0
        )

    def checks(self) -> Iterator[Check]:
        if self.context.relaxes and not self.context.on_barrier:
            yield AdvisedCheck("Passage", *self._judged())
        if warnings := end_warnings(*self.ends or ()):
            yield Check("Ends", "caution", " ".join(warnings))

    def _judged(self) -> tuple[str, ...]:
        if (paths := self.paths) is None:
            return "caution", "The model has no passage time to check."
        text, better_model = paths.counted.describe(), self.context[Timescales].better_model
        if paths.counted.n_forward:
            text += (
                f" The model's rate gives {show_time(1 / paths.rate, paths.time_unit, rounded)}."
            )
        if _is_recrossed(paths.counted):
            text += " Many of those counted are recrossings, so their time is only a lower limit."
        (lag, change), own = self._drift(), self.context.lag
        misses_visits = own > 1 and (change > 1) == (lag > own)
        limit = _PASSAGE_GROWTH if misses_visits else _PASSAGE_DRIFT
        # A passage spends this long between its ends, on average.
        transit = self.chain.pi @ (paths.committor * (1 - paths.committor)) / paths.flux
        if (
            are_short := transit
            > _WINDOW_OF_RUN * self.context.frames.typical_length * self.time.value
        ):
            limit = np.fmax(limit, paths.mfpt_high / paths.mfpt)  # the populations are noisy then
        if abs(np.log(change)) > np.log(limit):
            text += (
                " Beside the slowest timescale, the passage time changes "
                f"{change_in_words(change - 1)} at a lag of {self.time.show(lag)}."
            )
            advice = "The model misses visits between its lags: use a shorter lag, with "
            advice = self.context.advice(f"{advice}{option('delay', 'auto')}.")
            can_shorten = misses_visits and not self.context.options.auto_lag
            return "caution", text, advice if can_shorten else better_model
        if are_short and not paths.counted.time < 1 / paths.rate:  # they can only miss passages
            return SKIPPED, f"{text} The runs are too short for their passages to be a test."
        if _contradicts_count(paths):
            return "caution", f"{text} They disagree beyond their errors.", better_model
        return "pass", text

    def _drift(self) -> tuple[int, float]:
        """The lag at which the passage time over the slowest timescale differs most, and how.

        The ratio leaves out what the Lag check judges, and the noise that the two share.
        """
        times = self.context[Timescales]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.by_lag / times.scan.timescales[:, 0]
            logs = np.log(ratios / ratios[times.row])
        # At a lag that hides the slowest process, the chain has its rate but not its cores.
        evidence = (at.evidence for at in self.context.scanned.by_lag.values())
        logs[~np.isfinite(logs) | [bool(own and own.is_hidden) for own in evidence]] = 0
        worst = np.abs(logs).argmax()
        return self.context.lags[worst], float(np.exp(logs[worst]))

    def values(self) -> dict[str, Any]:
        return {"paths": self.paths and self.paths.to_dict()}

    def notes(self) -> list[str]:
        notes = self.paths.notes if self.paths else [self.fault]
        return [note for note in notes if note not in self.context[Sets].notes()]

    def printed(self) -> list[Any]:
        return [replace(self.paths, notes=[], counted=None)] if self.paths else []

    def parts(self) -> Iterator[Part]:
        blocks = [*(self._blocks(self.paths) if self.paths else ()), *self.notes()]
        yield Part(15 if self.context.is_about_binding else 50, "Pathways", blocks)

    def _blocks(self, paths: TransitionPaths) -> Iterator[Any]:
        time = in_words(self.time.unit, paths.mfpt, paths.mfpt_low, paths.mfpt_high)
        rate = in_words(self.time.unit, paths.rate, paths.rate_low, paths.rate_high, is_rate=True)
        others = (
            f"{rate[1]}. Choose other ends with {option('source')} and {option('target')}, or "
            f"afterwards with {either('Study.paths', 'msm-revfix paths')}."
        )
        start = f"From {paths.description}, the mean first-passage time is "
        yield Sentence([start, time[0], f"{time[1]} and the rate is ", rate[0], others])
        committor = self.context[FreeEnergy].canvas.committor(paths.committor)
        yield Row([pathways_picture(paths, self.data, self.chain, self._sets), committor])
        yield Note(
            "Arrows give shares of the net flux. The committor, q, is the probability to reach the "
            "target before the source."
        )
        pairs = zip(paths.transition_states[:5], paths.transition_committors, strict=False)
        rows = [(label, f"{q:.3f}") for label, q in pairs]
        yield Row(
            [paths._pathway_table(), Table(("state nearest q = 1/2", "q"), rows) if rows else None]
        )


def ends_on(data: DataRecord, ends: GivenEnds) -> GivenEnds:
    return ends.on(data.feature, data.ligand)


def find_paths(
    ends: GivenEnds, chain: Chain, sets: Partition | None, time: FrameTime
) -> TransitionPaths:
    if sets is None:
        raise ValueError(_NO_SETS)
    return _paths(chain, sets, ends.in_model(chain, sets), ends.ligand, time)


def _paths(
    chain: Chain,
    sets: Partition,
    ends: tuple[End | None, End | None],
    ligand: Any,
    time: FrameTime,
) -> TransitionPaths:
    if ligand is not None and ligand.unbound_label in chain.labels:
        ends = ligand.source_and_target(chain, sets, *ends)
        sets = ligand.with_unbound_apart(chain, sets)
    return paths_between(chain, sets, *ends, time)


def measured_paths(
    paths: TransitionPaths, fit: Fit, resampling: Resampling, time: FrameTime
) -> TransitionPaths:
    """The paths with their error bars and their counted passages."""
    with one_thread():
        measured = measure(fit, {"transition": Transition.between(paths)}, resampling)
    found = measured.finished(Workers()).estimates["transition"]
    return _with_data(paths, found, fit, time)


def _with_data(
    paths: TransitionPaths, found: Estimate, fit: Fit, time: FrameTime
) -> TransitionPaths:
    if started_on_barrier(fit):
        return Transition.with_intervals(paths, found)
    frames = frames_behind(fit)
    relaxation = (1 - paths.flux / paths.rate) / paths.rate / time.value
    window = min(_WINDOW * relaxation, _WINDOW_OF_RUN * frames.typical_length)
    counted = passages_in(frames, paths.source, paths.target, max(int(window), 1), time)
    return replace(Transition.with_intervals(paths, found), counted=counted)


def _is_recrossed(counted: CountedPassages) -> bool:
    """Whether a longer window counts far fewer passages, which noise cannot do among so many."""
    return counted.n_forward >= MANY_PASSAGES and counted.high > _RECROSSED * counted.time


def _contradicts_count(paths: TransitionPaths) -> bool:
    """Both rest on the same events, so their errors do not add: the wider interval decides."""
    time, counted = 1 / paths.rate, paths.counted
    return not (
        paths.rate_low <= 1 / counted.time <= paths.rate_high
        or counted.low / _FROM_COUNTED <= time <= counted.high * _FROM_COUNTED
        or (_is_recrossed(counted) and time > counted.time)
    )


def pathways_picture(
    paths: TransitionPaths, data: DataRecord, chain: Chain, sets: Partition | None
) -> Picture:
    """With a ligand, each set is captioned with the two residues that it touches most."""
    contacts = data.ligand.set_contacts(chain, sets) if sets and data.ligand else {}
    first, second = np.nonzero(paths.net_flux)
    names, committors = np.array(paths.names), paths.set_committors
    numbers = {
        "from": names[first],
        "to": names[second],
        "share of the flux": paths.net_flux[first, second],
        "committor of from": committors[first],
        "committor of to": committors[second],
    }
    places = {name: " ".join(list(residues)[:2]) for name, residues in contacts.items()}
    draw = partial(draw_pathways, paths, set_names=sets.names if sets else [], places=places)
    description = f"The pathways from {paths.description}"
    shown, shares = main_flow(paths)
    width, height = network_size(len(shown))
    in_line = np.count_nonzero(shares) == len(shown) - 1 and len(shown) in (3, 4)
    size = (7.2, 1.7) if in_line else (width + 1.2 * bool(places), height)
    return Picture("pathways", description, draw, numbers, size, BARE)

"""The pathways of a study, and the check of their mean first-passage time against the runs."""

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
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.kinetics.source_and_target import GivenRegions, Region, warnings_of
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
from msm_revfix.report.methods import Statement
from msm_revfix.report.verdict import SKIPPED, AdvisedCheck, Check

_NO_MACROSTATES = "The model has no macrostates, so it has no pathways."
# The window in which passages are counted, as a share of the relaxation time between the source
# and the target. A shorter one counts recrossings, and a longer one misses brief true visits.
_WINDOW = 0.05
# Neither that window nor a passage may take more than this share of a typical run, or the runs
# hold too few whole passages.
_SHARE_OF_RUN = 1 / 3
# The model's time may lie this factor outside the interval of the counted time. That allows for
# the count's dependence on its window.
_FROM_COUNTED = 1.3
# A count is taken to include recrossings if its upper limit is this factor above its time. Among
# many passages, noise alone gives less.
_RECROSSED = 1.5
# The mean first-passage time may change by this factor with the lag, relative to the slowest
# timescale. Growth has a tighter limit, since missed visits are a known bias in that direction.
_MOST_DRIFT = 1.2
_MOST_GROWTH = 1.15
# That change is judged up to this multiple of the model's lag.
_LONGEST_LAG = 2.5
_PATH_THEORY = (
    "P. Metzner, C. Schütte and E. Vanden-Eijnden, Multiscale Model. Simul. 7, 1192 (2009)."
)


class Pathways(Section):
    """Transition path theory between the source and the target of a study.

    The rest of the study goes on without it: `fault` then says why `paths` is None.

    Attributes:
        regions: the source and the target as they were given, with None for a default. The whole
            is None if they could not be found in the model.
        by_lag: the mean first-passage time at each of the study's lags.
    """

    regions: list[Region | None] | None = None
    paths: TransitionPaths | None = None
    fault = ""

    def measure(self) -> None:
        given = self.context.options.regions
        self._sets = sets = self.context[Macrostates].sets
        if sets is None:
            self.fault = _NO_MACROSTATES
            return
        try:
            self.regions = given.in_model(self.chain, sets)
            self.paths = _paths(self.chain, sets, self.regions, given.ligand, self.time)
            self.context[FreeEnergy].columns["committor"] = self.paths.committor
        except ValueError as error:
            self.fault = str(error)

    def quantities(self, lag: int) -> Quantities:
        if self.paths is None or lag > _LONGEST_LAG * self.context.lag:
            return {}
        has_error_bars = lag == self.context.lag
        return {"transition": Transition.between(self.paths, has_error_bars)}

    def finish(self, estimates: dict[str, Estimate]) -> None:
        if self.paths:
            self.paths = _with_data(self.paths, estimates["transition"], self.fit, self.time)
            self.by_lag = self.context.scanned.stacked("transition").value[:, 0]

    def headlines(self) -> Iterator[Headline]:
        paths = self.paths
        if paths is None:
            return
        unit = paths.time_unit
        n_passages = paths.counted.n_forward if paths.counted else 0
        times = self.context[Timescales]
        start = f"Going from {paths.description} takes on average "
        if self.context.lacks_time_order:
            sentence = []
        elif times.at_least is not None:
            least = in_words(unit, paths.mfpt * times.at_least / times.slowest)[0]
            sentence = [f"{start}at least ", least, "."]
        else:
            time, interval = in_words(unit, paths.mfpt, paths.mfpt_low, paths.mfpt_high)
            end = f"{interval}."
            if n_passages and not self.context.is_about_binding:
                end += (
                    f" The runs hold {several(n_passages, 'such passage')}, and the counted time "
                    f"is {in_words(unit, paths.counted.time)[0]}."
                )
            sentence = [start, time, end]
        span = interval_span(paths.mfpt_low, paths.mfpt_high)
        yield Headline("passage time", span, sentence, n_passages)

    def checks(self) -> Iterator[Check]:
        if self.context.relaxes and not self.context.on_barrier:
            yield AdvisedCheck("Passage", *self._judge_passage())
        warnings = warnings_of(self.regions or [])
        if warnings:
            yield Check("Ends", "caution", " ".join(warnings))

    def _judge_passage(self) -> tuple[str, ...]:
        """The level and the text of the Passage check, and perhaps its advice."""
        paths = self.paths
        context = self.context
        if paths is None:
            return "caution", "The model has no passage time to check."
        counted = paths.counted
        model_time = 1 / paths.rate
        text = counted.describe()
        if counted.n_forward:
            text += f" The model's rate gives {show_time(model_time, paths.time_unit, rounded)}."
        if _is_recrossed(counted):
            text += " Many of those counted are recrossings, so their time is only a lower limit."
        advice = context[Timescales].better_model

        # A passage spends this long between the source and the target, on average.
        transit = self.chain.pi @ (paths.committor * (1 - paths.committor)) / paths.flux
        runs_are_short = transit > _SHARE_OF_RUN * context.frames.typical_length * self.time.value
        lag, change = self._largest_drift()
        grows_with_lag = context.lag > 1 and (change > 1) == (lag > context.lag)
        limit = _MOST_GROWTH if grows_with_lag else _MOST_DRIFT
        if runs_are_short:  # the populations are noisy then
            limit = np.fmax(limit, paths.mfpt_high / paths.mfpt)
        if abs(np.log(change)) > np.log(limit):
            text += (
                " Beside the slowest timescale, the passage time changes "
                f"{change_in_words(change - 1)} at a lag of {self.time.show(lag)}."
            )
            if grows_with_lag and not context.options.auto_lag:
                advice = context.advice(
                    "The model misses visits between its lags: use a shorter lag, with "
                    f"{option('delay', 'auto')}."
                )
            return "caution", text, advice
        if runs_are_short and not counted.time < model_time:  # they can only miss passages
            return SKIPPED, f"{text} The runs are too short for their passages to be a test."

        # The model and the count rest on the same events, so their errors do not add. It is enough
        # that either lies within the interval of the other.
        if (
            paths.rate_low <= 1 / counted.time <= paths.rate_high
            or counted.low / _FROM_COUNTED <= model_time <= counted.high * _FROM_COUNTED
            or (_is_recrossed(counted) and model_time > counted.time)
        ):
            return "pass", text
        return "caution", f"{text} They disagree beyond their errors.", advice

    def _largest_drift(self) -> tuple[int, float]:
        """The lag at which the mean first-passage time differs most, and by what factor.

        The time is divided by the slowest timescale. That leaves out what the Lag check judges,
        and the noise that the two share.
        """
        times = self.context[Timescales]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.by_lag / times.scan.timescales[:, 0]
            logs = np.log(ratios / ratios[times.row])
        # At a lag that hides the slowest process, the chain has its rate but not its cores.
        evidence = (at.evidence for at in self.context.scanned.by_lag.values())
        logs[~np.isfinite(logs) | [bool(own and own.is_hidden) for own in evidence]] = 0
        worst = abs(logs).argmax()
        return self.context.lags[worst], np.exp(logs[worst])

    def methods(self) -> Iterator[Statement]:
        if self.paths:
            text = f"The rate and the pathways from {self.paths.description} are from transition"
            yield Statement(75, f"{text} path theory", [_PATH_THEORY])

    def values(self) -> dict[str, Any]:
        return {"paths": self.paths}

    def notes(self) -> list[str]:
        notes = self.paths.notes if self.paths else [self.fault]
        return [note for note in notes if note not in self.context[Macrostates].notes()]

    def printed(self) -> list[Any]:
        return [replace(self.paths, notes=[], counted=None)] if self.paths else []

    def parts(self) -> Iterator[Part]:
        blocks = self._blocks(self.paths) if self.paths else ()
        place = 15 if self.context.is_about_binding else 50
        yield Part(place, "Pathways", [*blocks, *self.notes()])

    def _blocks(self, paths: TransitionPaths) -> Iterator[Any]:
        unit = paths.time_unit
        time, of_time = in_words(unit, paths.mfpt, paths.mfpt_low, paths.mfpt_high)
        rate, of_rate = in_words(unit, paths.rate, paths.rate_low, paths.rate_high, is_rate=True)
        start = f"From {paths.description}, the mean first-passage time is "
        end = (
            f"{of_rate}. Choose others with {option('source')} and {option('target')}, or "
            f"afterwards with {either('Study.paths', 'msm-revfix paths')}."
        )
        yield Sentence([start, time, f"{of_time} and the rate is ", rate, end])
        committor = self.context[FreeEnergy].canvas.committor(paths.committor)
        yield Row([pathways_picture(paths, self.data, self.chain, self._sets), committor])
        yield Note(
            "Arrows give shares of the net flux. The committor, q, is the probability to reach the "
            "target before the source."
        )
        pairs = zip(paths.transition_states[:5], paths.transition_committors, strict=False)
        rows = [(label, f"{q:.3f}") for label, q in pairs]
        nearest = Table(("state nearest q = 1/2", "q"), rows) if rows else None
        yield Row([paths._pathway_table(), nearest])


def _is_recrossed(counted: CountedPassages) -> bool:
    """Whether a longer window counts far fewer passages, which noise cannot do among so many."""
    return counted.n_forward >= MANY_PASSAGES and counted.high > _RECROSSED * counted.time


def regions_on(data: DataRecord, regions: GivenRegions) -> GivenRegions:
    """The source and the target, with what the data set knows of its features and its ligand."""
    return regions.on(data.feature, data.ligand)


def find_paths(
    regions: GivenRegions, chain: Chain, sets: Partition | None, time: FrameTime
) -> TransitionPaths:
    """The pathways that a study with this source and target would find, without error bars."""
    if sets is None:
        raise ValueError(_NO_MACROSTATES)
    return _paths(chain, sets, regions.in_model(chain, sets), regions.ligand, time)


def _paths(
    chain: Chain, sets: Partition, regions: list[Region | None], ligand: Any, time: FrameTime
) -> TransitionPaths:
    """A ligand has its own default source and target, and its unbound state is a node by itself."""
    source, target = regions
    if ligand and ligand.unbound_label in chain.labels:
        source, target = ligand.source_and_target(chain, sets, source, target)
        sets = ligand.with_unbound_apart(chain, sets)
    return paths_between(chain, sets, source, target, time)


def other_paths(
    regions: GivenRegions,
    data: DataRecord,
    chain: Chain,
    sets: Partition | None,
    time: FrameTime,
    fit: Fit | None,
    resampling: Resampling,
) -> TransitionPaths:
    """The pathways for a further source and target, of a finished study or of its saved results.

    With the `fit` behind the chain, they get their own resamples and their counted passages.
    """
    paths = find_paths(regions_on(data, regions), chain, sets, time)
    if fit is None:
        return paths
    with one_thread():
        measured = measure(fit, {"transition": Transition.between(paths)}, resampling)
    return _with_data(paths, measured.finished(Workers()).estimates["transition"], fit, time)


def _with_data(
    paths: TransitionPaths, found: Estimate, fit: Fit, time: FrameTime
) -> TransitionPaths:
    """Add the intervals, and the passages in the runs, unless those were started on a barrier."""
    paths = Transition.with_intervals(paths, found)
    if started_on_barrier(fit):
        return paths
    frames = frames_behind(fit)
    relaxation = (1 - paths.flux / paths.rate) / paths.rate / time.value  # 1 / (k_AB + k_BA)
    window = min(_WINDOW * relaxation, _SHARE_OF_RUN * frames.typical_length)
    counted = passages_in(frames, paths.source, paths.target, max(int(window), 1), time)
    return replace(paths, counted=counted)


def pathways_picture(
    paths: TransitionPaths, data: DataRecord, chain: Chain, sets: Partition | None
) -> Picture:
    """With a ligand, each macrostate is captioned with the two residues that it touches most."""
    contacts = data.ligand.macrostate_contacts(chain, sets) if sets and data.ligand else {}
    captions = {name: " ".join(list(residues)[:2]) for name, residues in contacts.items()}
    draw = partial(draw_pathways, paths, sets.names if sets else [], captions)
    first, second = np.nonzero(paths.net_flux)
    numbers = {
        "from": np.take(paths.names, first),
        "to": np.take(paths.names, second),
        "share of the flux": paths.net_flux[first, second],
        "committor of from": paths.set_committors[first],
        "committor of to": paths.set_committors[second],
    }
    shown, shares = main_flow(paths)
    width, height = network_size(len(shown))
    if captions:
        width += 1.2
    in_line = np.count_nonzero(shares) == len(shown) - 1 and len(shown) in (3, 4)
    size = (7.2, 1.7) if in_line else (width, height)
    return Picture("pathways", f"The pathways from {paths.description}", draw, numbers, size, BARE)

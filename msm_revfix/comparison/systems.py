"""Several systems on common states: what a mutation, a ligand or a force field changes."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logit

from msm_revfix.comparison.common_sets import Labels, WithinSystems
from msm_revfix.comparison.common_states import on_common_states
from msm_revfix.core.messages import InputError
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import (
    Table,
    Tabulated,
    as_json,
    listed,
    percent,
    rounded,
    with_interval,
)
from msm_revfix.core.results_folder import (
    MANIFEST,
    check_file,
    check_folder,
    draft_of_files,
    fill,
    write_manifest,
)
from msm_revfix.core.units import FrameTime, literal
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.bootstrap.measuring import Quantities, measure
from msm_revfix.kinetics.bootstrap.quantities import PassageTimes
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.options import StudyOptions
from msm_revfix.kinetics.section import Context
from msm_revfix.report.blocks import Part, Picture, Row
from msm_revfix.report.verdict import wrapped
from msm_revfix.states.sample import seed_from
from msm_revfix.study.study import Study, checked_request, study_of

_OWN_SET = 0.05  # of a system's frames, from which states apart from all others are a set
_UNSEEN_EVENTS = 3  # the most that are expected where none is seen, with 95% confidence
_FEATURES = 10
_PAGE = "comparison.html"
_CLEAR = 2  # times as fast as the last process between the sets, before any delay


@dataclass(frozen=True, eq=False, repr=False)
class SystemComparison(Tabulated):
    """What `compare_systems` returns. Each dict has an entry for every system, by its name.

    Attributes:
        studies: the `Study` of each, all with the same states and the same metastable sets.
        free_energy_changes: an `Estimate` for each set: its free energy over that of set 0, minus
            the same in the first system. Where a system never visits a set, the value is NaN and
            one end of the interval is a bound.
        energy_unit: "kT", or "kJ/mol" with a temperature.
        rate_ratios: an `Estimate` whose entry `[i, j]` is the rate from the core of set `i` to
            that of set `j`, over the same in the first system.
        differing_features: those whose equilibrium means differ most from the first system's, each
            with that difference in standard deviations.
        notes: how the systems were matched.
    """

    studies: dict[str, Study]
    free_energy_changes: dict[str, Estimate]
    energy_unit: str
    rate_ratios: dict[str, Estimate]
    differing_features: dict[str, dict[str, float]]
    notes: list[str]

    def _attributes(self) -> dict[str, Any]:
        found = vars(self) | {"studies": {name: s.to_dict() for name, s in self.studies.items()}}
        for key in ("free_energy_changes", "rate_ratios"):
            ends = ("value", "low", "high")
            found[key] = {
                name: {end: getattr(e, end) for end in ends} for name, e in found[key].items()
            }
        return as_json(found)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Write one report on the differences, and a results folder for each system within.

        Args:
            folder: it is made if need be.
            overwrite: replace an earlier comparison there.

        Returns:
            The files that were written, with the report first.
        """
        from msm_revfix.report.page import report_files  # matplotlib's figures load slowly

        folder = Path(folder)
        stems = (re.sub(r"[^\w.-]+", "-", name, flags=re.ASCII)[:60] for name in self.studies)
        inner = [folder / f"{k}-{stem}" for k, stem in enumerate(stems)]
        before = [own for own in inner if own.exists()]
        if (folder / _PAGE).exists():
            check_file(folder / _PAGE, overwrite)
            # An earlier comparison may have had other systems, whose sets are no longer these.
            before += [own.parent for own in folder.glob(f"[0-9]*-*/{MANIFEST}")]
        earlier = [path for own in set(before) for path in check_folder(own, overwrite, ())]
        first = next(iter(self.studies.values()))
        about = listed(list(self.studies), 4), "compare_systems(systems)", first._keywords
        files = report_files(self._parts(), *about)
        inputs = [path for study in self.studies.values() for path in study._context.data.inputs]
        with draft_of_files(folder, overwrite, inputs, earlier) as (draft, written):
            fill(draft, {_PAGE: files.pop("report.html")} | files)
            for (name, study), own in zip(self.studies.items(), inner, strict=True):
                (draft / own.name).mkdir()
                study._write_draft(draft / own.name, own, title=name)
                write_manifest(draft / own.name)
        for study, own in zip(self.studies.values(), inner, strict=True):
            study._written = [path for path in written if Path(path).is_relative_to(own)]
        return written

    def _table(self) -> Table:
        first, rows = next(iter(self.studies)), []
        for name, study in self.studies.items():
            change = self.free_energy_changes[name]
            for k, population in enumerate(study.sets.populations if study.sets else ()):
                shown = "-" if name == first or not k else _with_bound(change.part(k))
                rows.append((name, k, percent(population), shown, study.verdict.level))
        header = ("system", "set", "population", f"change ({self.energy_unit})", "verdict")
        note = f"A change is that of the free energy over set 0, from {first}."
        return Table(header, rows, [f"{note} Brackets hold 95% intervals."])

    def _rate_table(self) -> Table:
        rows = [
            (name, i, j, with_interval(found.value[i, j], found.low[i, j], found.high[i, j]))
            for name, found in list(self.rate_ratios.items())[1:]
            for i, j in np.argwhere(np.isfinite(found.value)).tolist()
        ]
        note = "A rate is one over the passage time between the cores of the two sets."
        return Table(
            ("system", "from set", "to set", "times the first system's rate"), rows, [note]
        )

    def _feature_table(self) -> Table:
        rows = [
            (name, feature, f"{size:.2f}")
            for name, own in self.differing_features.items()
            for feature, size in own.items()
        ]
        return Table(("system", "feature", "difference (standard deviations)"), rows)

    def __repr__(self) -> str:
        tables = (
            table
            for table in (self._table(), self._rate_table(), self._feature_table())
            if table.rows
        )
        return "\n\n".join([*map(str, tables), *map(wrapped, self.notes)])

    def _parts(self) -> list[Part]:
        changes = dict(list(self.free_energy_changes.items())[1:])
        numbers = {
            f"{name}, {end}": getattr(e, end)
            for name, e in changes.items()
            for end in ("value", "low", "high")
        }
        picture = Picture(
            "free-energy-changes",
            "The change of each set's free energy",
            self._draw,
            numbers,
            margins=None,
        )
        doubts = [
            f"{name}, {check.name}: {check.text}"
            for name, study in self.studies.items()
            for check in study.verdict
            if check.level in ("caution", "fail")
        ]
        features = self._feature_table()
        return [
            Part(0, "Free energies of the sets", [Row([picture, self._table()]), *self.notes]),
            Part(1, "Rates", [self._rate_table()]),
            Part(
                2,
                "The features that differ most",
                [features if features.rows else "There are no features."],
            ),
            Part(
                3,
                "The checks that did not pass",
                doubts or ["Every system passed every check that could be made."],
            ),
        ]

    def _draw(self, ax: Any) -> None:
        others = list(self.free_energy_changes.items())[1:]
        ax.axhline(0, color="0.7", lw=1)
        for k, (name, found) in enumerate(others):
            x, colour = np.arange(len(found.value)) + 0.5 * (k + 0.5) / len(others) - 0.25, f"C{k}"
            ax.plot(x, found.value, "o", color=colour, label=literal(name, 24))
            ax.vlines(x, found.low, found.high, color=colour)
            for bound, other, marker in (
                (found.low, found.high, "^"),
                (found.high, found.low, "v"),
            ):
                ax.plot(
                    x[np.isinf(other)], bound[np.isinf(other)], marker, color=colour, mfc="white"
                )
        ax.set(xlabel="set", xticks=range(len(x)), xlim=(-0.5, len(x) - 0.5))
        ax.set_ylabel(f"change of free energy ({self.energy_unit})")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _with_bound(found: Estimate) -> str:
    value, low, high = float(found.value), float(found.low), float(found.high)
    if np.isfinite(value):
        return with_interval(value, low, high)
    if np.isfinite(low):
        return f"above {rounded(low)}"
    return f"below {rounded(high)}" if np.isfinite(high) else "not known"


def compare_systems(
    systems: Mapping[str, Any],
    *,
    n_states: int | None = None,
    tica: int | str | None = None,
    **options: Any,
) -> SystemComparison:
    """Study several systems on common states and sets, and say what differs from the first.

    The states are made from the features that all systems have. Those of MD files are matched by
    aligning the sequences, so a mutant may have other atoms and numbers. The files are read again.
    The systems' frame times may differ; where none is given, it is taken from the time stamps.

    Args:
        systems: a `Dataset` for each name, with the reference first. Or state trajectories, whose
            labels must then mean the same in all.
        n_states: of the common states, as in `Dataset.from_md`; by default they are chosen.
        tica: likewise.
        **options: those of `run_study`, for every system. All get the same lag time; one that is
            given is in frames of the first.

    Returns:
        Each system's study, and their differences.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> path = np.cumsum(rng.random(50_000) < 0.01) % 2
        >>> found = mr.compare_systems({"first half": path[:25_000], "second": path[25_000:]})
        >>> change = found.free_energy_changes["second"]
        >>> bool(change.low[1] < 0 < change.high[1])
        True
    """
    if not isinstance(systems, Mapping) or len(systems) < 2:
        raise InputError("Give a dict of two or more datasets, by their names.", argument="systems")
    seed = seed_from(options.get("random_state", 0))
    # Each system draws its own resamples, as their errors are independent.
    asked = {
        str(name): checked_request(data, options | {"random_state": seed + k})
        for k, (name, data) in enumerate(systems.items())
    }
    datasets = _in_one_time_unit({name: request[0] for name, request in asked.items()})
    datasets, notes = on_common_states(
        datasets, ClusteringOptions(n_states, tica, random_state=seed)
    )
    shared = {k: options[k] for k in options.keys() & {"lagtime", "delay", "n_sets"}}
    common = _Common.of(datasets, shared)
    sets, cores = common.sets, common.cores
    studies = {
        name: study_of(datasets[name], common.options_for(datasets[name], own), workers, keywords)
        for name, (_, own, workers, keywords) in asked.items()
    }
    first = next(iter(studies.values()))
    kt, unit = thermal_energy(options.get("temperature"), "kJ/mol")
    slowest = max(
        study.model.lagtime
        * study._context.data.frame_time
        / max(1 - study.model.eigenvalues(2)[-1].real, 1e-15)
        for study in studies.values()
    )
    energies = {name: _energies(study, sets, slowest) for name, study in studies.items()}
    waits = {name: _log_passage_times(study, cores) for name, study in studies.items()}
    own_energy, own_wait = (next(iter(found.values())) for found in (energies, waits))
    ratios = {name: _difference(own_wait, found) for name, found in waits.items()}
    return SystemComparison(
        studies,
        {name: _difference(found, own_energy).scaled(kt) for name, found in energies.items()},
        unit,
        {name: Estimate(*map(np.exp, vars(found).values())) for name, found in ratios.items()},
        {name: _differing_features(study, first) for name, study in studies.items()},
        notes,
    )


def _in_one_time_unit(datasets: dict[str, DataRecord]) -> dict[str, DataRecord]:
    """With the first one's unit. Time stamps stand in for a frame time that was not given."""
    times = {name: _frame_time(data) for name, data in datasets.items()}
    stamped = [time.value for time in times.values() if time.unit != "frames"]
    were_given = any(data.time_unit != "frames" for data in datasets.values())
    if not were_given and np.allclose(stamped, stamped[:1], 0.01):
        return datasets  # nothing says that their frames differ
    first, found = next(iter(times.values())), {}
    for name, time in times.items():
        if time.picoseconds and first.picoseconds:
            time = FrameTime(
                float(f"{time.picoseconds / first.picoseconds * first.value:.12g}"), first.unit
            )
        if time.unit != first.unit:
            said = ", ".join(f"{time.show(1)} in {name}" for name, time in times.items())
            message = f"The frame times differ: {said}. Give each system its frame time."
            raise InputError(message, argument="systems")
        found[name] = replace(datasets[name], time=time)
    return found


def _frame_time(data: DataRecord) -> FrameTime:
    spacing = data.recipe and data.recipe.details.get("spacing")
    if data.time_unit != "frames" or not spacing:
        return data.time
    return FrameTime(spacing * data.stride, "ps" if data.md else "time units")


@dataclass(frozen=True, eq=False)
class _Common:
    """What the studies of all the systems share.

    Attributes:
        lag: as a time. It is the same for all, as passage times grow with the lag.
        sets, cores: the labels of each. Every system visits set 0 most.
        are_clear: whether the processes between the sets are clearly slower than all others.
    """

    lag: float
    sets: Labels
    cores: Labels
    are_clear: bool

    @classmethod
    def of(cls, datasets: dict[str, DataRecord], keywords: dict[str, Any]) -> "_Common":
        def fitted(runs: list[np.ndarray], lag: Any) -> Context:
            quick = keywords | {"n_samples": 0, "n_sets": None, "lagtime": lag}
            with warnings.catch_warnings(action="ignore"):  # each study raises its own
                return study_of(*checked_request(runs, quick))._context

        frame = next(iter(datasets.values())).frame_time
        given = keywords.get("lagtime", "auto")
        own = [
            (
                fitted(data.dtrajs, given if given == "auto" else _in_frames(given * frame, data)),
                data,
            )
            for data in datasets.values()
        ]
        lag = max(context.lag * data.frame_time for context, data in own)
        runs = [run for data in datasets.values() for run in data.dtrajs]
        pooled = fitted(runs, _in_frames(lag, next(iter(datasets.values()))))
        chains = [(context.fit.chain(), data.frame_time / frame) for context, data in own]
        sets, cores = WithinSystems(pooled.fit.chain(), chains).sets_and_cores(
            keywords.get("n_sets")
        )
        plain = [(context.fit.plain.chain(), data.frame_time / frame) for context, data in own]
        gaps = 1 - WithinSystems(pooled.fit.plain.chain(), plain).slow(len(sets) + 1)[0]
        are_clear = len(gaps) <= len(sets) or gaps[-1] > _CLEAR * gaps[len(sets) - 1]
        frames = [np.concatenate(data.dtrajs) for data in datasets.values()]

        def shares(labels: np.ndarray) -> list[float]:
            return [float(np.isin(own, labels).mean()) for own in frames]

        apart = (model.state_symbols for model in pooled.model.count_models[1:10])
        found = list(zip(sets, cores, strict=True))
        found += [(labels, labels) for labels in apart if max(shares(labels)) > _OWN_SET]
        found.sort(key=lambda pair: -min(shares(pair[0])))
        return cls(lag, [whole for whole, _ in found], [inner for _, inner in found], are_clear)

    def options_for(self, data: DataRecord, options: StudyOptions) -> StudyOptions:
        """If the sets are clear, a delay corrects no other process. Whether a faster one counts as
        slow depends on the noise, which would move the rates beyond their errors."""
        lag = _in_frames(self.lag, data)
        if options.auto_lag:
            lag = min(lag, max(max(map(len, data.dtrajs)) // 2, 1))
        settings = replace(options.settings, lagtime=lag)
        if settings.n_slow == "auto" and self.are_clear:
            labels = np.unique(np.concatenate(data.dtrajs))
            n_visited = sum(bool(np.isin(own, labels).any()) for own in self.sets)
            settings = replace(settings, n_slow=max(n_visited - 1, 1))
        return replace(options, sets=self.sets, settings=settings, auto_lag=False)


def _in_frames(time: float, data: DataRecord) -> int:
    return max(round(time / data.frame_time), 1)


def _energies(study: Study, sets: list[np.ndarray], slowest: float) -> Estimate:
    """Of each set over set 0, in kT.

    A set that the runs never enter has at most the population of a few visits, each as long as the
    `slowest` timescale of any system.
    """
    context = study._context
    found = context.scanned.by_lag[context.lag].measured.estimates["set_populations"]
    units = context.options.resampling.units(context.frames, context.lag)
    with np.errstate(divide="ignore", invalid="ignore"):
        value, samples = (np.log(p[..., :1] / p) for p in (found.value, found.samples))
        own = (
            context.options.resampling.estimate(value, samples, units)
            if len(samples)
            else Estimate.bare(value)
        )
        # With few events, the resamples are narrower than the populations' own intervals.
        down, up = (
            np.abs(logit(np.clip(end, 0, 1)) - logit(found.value))
            for end in (found.low, found.high)
        )
        own = own.stretched(value - np.fmin(up, down[0]), value + np.fmin(down, up[0]))
        is_unseen = [not np.isin(labels, context.frames.labels).any() for labels in sets]
        duration = len(context.frames) * study._context.data.frame_time
        most = np.where(is_unseen, _UNSEEN_EVENTS * slowest / duration, np.inf)
        limits = np.where(found.value > 0, found.value, most)
        low = np.where(np.isfinite(value), own.low, np.log(found.value[0] / limits))
        high = np.where(np.isfinite(value), own.high, np.log(limits[0] / found.value))
    low, high = (
        np.where(
            np.isfinite(value),
            end,
            np.nan_to_num(end, nan=sign * np.inf, posinf=np.inf, neginf=-np.inf),
        )
        for end, sign in ((low, -1), (high, 1))
    )
    value = np.where(np.isfinite(value), value, np.nan)
    value[0] = low[0] = high[0] = 0
    return Estimate(value, low, high, samples)


def _log_passage_times(study: Study, cores: Labels) -> Estimate:
    """Between the cores: where sets touch, a passage time depends on the states at their edge."""
    context, owners = study._context, np.repeat(np.arange(len(cores)), list(map(len, cores)))
    if context.lacks_time_order:
        return Estimate.bare(np.full((len(cores), len(cores)), np.nan))
    order = np.argsort(labels := np.concatenate(cores))
    wanted: Quantities = {"times": PassageTimes(labels[order], owners[order], len(cores))}
    with one_thread():
        found = measure(context.fit, wanted, context.options.resampling).finished(context.workers)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = Estimate(
            *map(
                np.log,
                vars(found.estimates["times"].scaled(study._context.data.frame_time)).values(),
            )
        )
    return replace(logs, value=np.where(np.isfinite(logs.value), logs.value, np.nan))


def _difference(a: Estimate, b: Estimate) -> Estimate:
    """Of two independent estimates, whose margins add in squares (Zou and Donner 2008)."""
    with np.errstate(invalid="ignore"):
        value, n = a.value - b.value, min(len(a.samples), len(b.samples))
        samples = a.samples[:n] - b.samples[:n]
        if a is b:
            return Estimate(value, value, value, samples)
        low = value - np.hypot(a.value - a.low, b.high - b.value)
        high = value + np.hypot(a.high - a.value, b.value - b.low)
        is_bound = np.isnan(value)
        return Estimate(
            value,
            np.where(is_bound, a.low - b.high, low),
            np.where(is_bound, a.high - b.low, high),
            samples,
        )


def _differing_features(study: Study, first: Study) -> dict[str, float]:
    moments, columns = [], {}
    for one in (study, first):
        found, chain = one._context.data.clustering, one._context.fit.chain()
        if study is first or found is None or (sample := found.sample) is None:
            return {}
        rows, columns = chain.rows_of(sample.labels), sample.columns
        values, weights = sample.values[rows >= 0], chain.weights(rows[rows >= 0])
        mean = np.average(values, 0, weights)
        moments.append((mean, np.average((values - mean) ** 2, 0, weights)))
    squares, variances = (moments[0][0] - moments[1][0]) ** 2, (moments[0][1] + moments[1][1]) / 2
    sizes = {
        name: float(np.sqrt(squares[own].sum() / max(variances[own].sum(), 1e-300)))
        for name, own in columns.items()
    }
    return dict(sorted(sizes.items(), key=lambda item: -item[1])[:_FEATURES])

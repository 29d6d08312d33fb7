"""A checked model with its mechanism: what `msm-revfix fit` makes, prints and writes."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.analysis.binding import BindingKinetics
from msm_revfix.analysis.ends import GivenEnds
from msm_revfix.analysis.energies import FreeEnergies, free_energies, thermal_energy
from msm_revfix.analysis.partition import MOST_SETS
from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.analysis.sets import MetastableSets
from msm_revfix.chains.checks import one_of, whole_number
from msm_revfix.io.matrix_files import output_format
from msm_revfix.io.model_file import save
from msm_revfix.io.results_folder import check_file, check_folder, draft_in, publish
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.concentrations import molar
from msm_revfix.presentation.tables import as_json
from msm_revfix.report.findings import Findings, Origin, Verdict
from msm_revfix.report.summary import state_columns, summary_text, summary_values
from msm_revfix.runtime.messages import InputWarning, OptionError, option, warn_caller
from msm_revfix.validation.ck_test import ChapmanKolmogorovResult
from msm_revfix.validation.comparison import Comparison
from msm_revfix.validation.lag_scan import ImpliedTimescales
from msm_revfix.validation.measurements import find_paths, measure_all, measured_paths
from msm_revfix.validation.measuring import Workers
from msm_revfix.validation.resampling import Resampling
from msm_revfix.workflow.binding import binding_setup, ends_on
from msm_revfix.workflow.dataset import Dataset
from msm_revfix.workflow.lag_choice import LagChoice, gap_warnings, shortest_converged_lag
from msm_revfix.workflow.study_files import FrameFiles
from msm_revfix.workflow.verdict import judge

_MOST_ASKED_SETS = 10


class Study:
    """A model with its checks and its mechanism. Get one from `run_study`.

    It prints as `msm-revfix fit` does, and a notebook shows the first screen of its report.

    Attributes:
        dataset: the `Dataset` that was studied.
        lag_choice: the `LagChoice`, or None if the lag was given.
    """

    def __init__(
        self, dataset: Dataset, findings: Findings, plan: "_Plan", lag_choice: LagChoice | None
    ) -> None:
        self.dataset, self.lag_choice = dataset, lag_choice
        self._findings, self._measured, self._plan = findings, findings.measured, plan
        self._frames = FrameFiles(
            dataset, self.model, self._measured.sets, plan.frames_per_set, plan.random_state
        )
        self._written: list[str] = []

    @property
    def model(self) -> ReversibleMSM:
        """The model, whose lag and times are in frames of the dataset."""
        return self._measured.model

    @property
    def verdict(self) -> Verdict:
        """Whether to believe the model, check by check."""
        return self._findings.verdict

    @property
    def sets(self) -> MetastableSets | None:
        """The metastable sets, or None if the model is too small or too odd to have any."""
        if (sets := self._measured.sets) is None:
            return None
        found = self._findings
        more: dict[str, Any] = {
            "free_energies": found.set_energies,
            "energy_unit": found.energies.unit,
        }
        for name in ("populations", "passage_times") if self._measured.n_samples else ():
            _, more[f"{name}_low"], more[f"{name}_high"] = getattr(found, name)
        return replace(sets, **more)

    @property
    def binding(self) -> BindingKinetics | None:
        """The rates and the free energy of binding, with their intervals.

        It is None unless the data have a ligand or the study was given a concentration, and also
        if the model has no such rates; the verdict then says why.
        """
        return self._findings.binding

    @property
    def free_energies(self) -> FreeEnergies:
        """Those of the states."""
        return self._findings.energies

    @property
    def timescales(self) -> ImpliedTimescales:
        """The slowest timescales with their error bars, at the model's lag and at others."""
        return self._measured.scan

    @property
    def ck_test(self) -> ChapmanKolmogorovResult | None:
        """The Chapman-Kolmogorov test, or None if it could not be run."""
        return self._measured.ck_test

    @property
    def comparison(self) -> Comparison:
        """The model beside deeptime's maximum-likelihood estimate."""
        return self._measured.comparison

    @property
    def figures(self) -> Mapping[str, Any]:
        """Each figure of the report by its name, drawn as a matplotlib figure when asked for."""
        from msm_revfix.report.page import pictures  # matplotlib's figures load slowly

        return _Figures({picture.name: picture for picture in pictures(self._findings)})

    def paths(self, source: Any = None, target: Any = None) -> TransitionPaths:
        """The pathways, the passage time and the rate, with error bars and counted passages.

        Args:
            source: state labels; or text such as "3,7-9", "set:0" for a metastable set, "core:0"
                for that set without its states on the barriers, "unbound" for a ligand's unbound
                state, or a condition on a feature, such as "phi > 0".
            target: the same. With neither end, they are those of the study. With one, the other
                is the core of the set furthest from it; or for a ligand, the bulk or the pocket.

        Returns:
            The result of `transition_paths`, with `mfpt_low` and the like filled in.
        """
        measured = self._measured
        if source is None and target is None:
            if measured.paths is None:
                raise ValueError(" ".join(measured.no_paths))
            return measured.paths
        ends = GivenEnds.parse(source, target, len(measured.sets or range(MOST_SETS)))
        found = find_paths(
            ends_on(self.dataset, ends), self._findings.chain, measured.sets, measured.time
        )
        return measured_paths(found, measured.fit, self._plan.resampling, measured.time)

    def to_dict(self) -> dict[str, Any]:
        """What `msm-revfix fit --json` prints. `docs/results.md` lists the keys.

        Returns:
            Plain values, with None for what is missing or infinite. `written` has the files of
            the last `write`.
        """
        frames = {"structures": self._frames.typical, "samples": self._frames.samples}
        return as_json(summary_values(self._findings) | frames | {"written": self._written})

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        solvent: bool = False,
        title: str | None = None,
        command: str | None = None,
        options: dict[str, Any] | None = None,
        inputs: Iterable[Any] = (),
    ) -> list[str]:
        """Write the report, the model, the figures and the structures, whole or not at all.

        Args:
            folder: it is made if need be. No file of another name in it is touched.
            overwrite: replace the results of an earlier study there.
            solvent: keep solvent and ions in the structures. That reads their frames again.
            title: what the report calls the data; by default the first file.
            command: how the study was made, for the report and the model's metadata. By default
                it is the call of `run_study`.
            options: the report's table of settings; by default those of `run_study`.
            inputs: further files that must not be replaced, beside those of the dataset.

        Returns:
            The files that were written.
        """
        from msm_revfix.report.figures import csv_bytes
        from msm_revfix.report.page import report_files

        folder, inputs = Path(folder), [*self.dataset._inputs, *inputs]
        check_folder(folder, overwrite, inputs)
        given = {"title": title, "command": command, "options": options}
        origin = replace(self._findings.origin, **{k: v for k, v in given.items() if v})  # type: ignore[arg-type]
        with draft_in(folder) as draft:
            self._frames.write(draft, solvent)
            files = report_files(replace(self._findings, origin=origin), self._frames.notes())
            files["states.csv"] = csv_bytes(state_columns(self._findings))
            (draft / "figures").mkdir()
            for name, content in files.items():
                (draft / name).write_bytes(content)
            self._write_model(draft / "model.npz", origin.command)
            self._written = publish(draft, folder, check_folder(folder, overwrite, inputs))
        return list(self._written)

    def __repr__(self) -> str:
        return summary_text(self._findings)

    def _repr_html_(self) -> str:
        from msm_revfix.report.page import first_screen

        return first_screen(self._findings)

    def _write_model(self, path: Path, command: str) -> None:
        self.model.metadata |= {
            "command": command,
            "frame_time": self.dataset.frame_time,
            "time_unit": self.dataset.time_unit,
            "n_sets": len(self._measured.sets or ()),
            "auto_delay": self._plan.settings.auto_delay,
        }
        save(self.model, path)


class _Figures(Mapping[str, Any]):
    def __init__(self, pictures: dict[str, Any]) -> None:
        self._pictures = pictures

    def __getitem__(self, name: str) -> Any:
        if name not in self._pictures:
            raise KeyError(f"This study has no figure {name!r}. {self!r}.")
        return self._pictures[name].figure()

    def __contains__(self, name: object) -> bool:
        return name in self._pictures

    def __iter__(self) -> Iterator[str]:
        return iter(self._pictures)

    def __len__(self) -> int:
        return len(self._pictures)

    def __repr__(self) -> str:
        return f"The figures are {', '.join(self._pictures)}"


@dataclass(frozen=True)
class _Plan:
    """The keywords of `run_study`, checked. With an automatic lag, `settings` has lag 1."""

    settings: Settings
    auto_lag: bool
    n_sets: int | None
    ends: GivenEnds
    temperature: float | None
    concentration: float | None
    frames_per_set: int
    resampling: Resampling
    random_state: Any

    @classmethod
    def check(
        cls,
        lagtime: int | str = "auto",
        delay: int | str | None = None,
        n_sets: int | None = None,
        source: Any = None,
        target: Any = None,
        temperature: float | None = None,
        concentration: float | str | None = None,
        frames_per_set: int = 0,
        n_samples: int | str = "auto",
        method: str = "auto",
        random_state: Any = 0,
        **params: Any,
    ) -> "_Plan":
        auto_lag = isinstance(lagtime, str) and lagtime == "auto"
        lag = 1 if auto_lag else whole_number(lagtime, "lagtime", unless="'auto'")
        delay = ("auto" if auto_lag else 0) if delay is None else delay
        if n_sets is not None and (n_sets := whole_number(n_sets, "n_sets", 2)) > _MOST_ASKED_SETS:
            limit = f"{option('n_sets')} is limited to {_MOST_ASKED_SETS}."
            raise OptionError(limit, argument="n_sets", value=n_sets)
        thermal_energy(temperature, "kJ/mol")
        return cls(
            settings_from(lag, params | {"delay": delay}),
            auto_lag,
            n_sets,
            GivenEnds.parse(source, target, n_sets or MOST_SETS),
            temperature,
            None if concentration is None else molar(concentration),
            whole_number(frames_per_set, "frames_per_set", 0),
            Resampling.check(n_samples, 0.95, "auto", method, random_state),
            random_state,
        )


def run_study(
    data: Any,
    lagtime: int | str = "auto",
    *,
    delay: int | str | None = None,
    n_sets: int | None = None,
    source: Any = None,
    target: Any = None,
    temperature: float | None = None,
    concentration: float | str | None = None,
    frames_per_set: int = 0,
    n_samples: int | str = "auto",
    method: str = "auto",
    frame_time: Any = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    **params: Any,
) -> Study:
    """Choose the lag, fit a model, check it, and find its metastable sets and pathways.

    Args:
        data: a `Dataset`, or state trajectories. If the dataset has biased runs, their stationary
            distribution is prescribed, and the error bars include its errors.
        lagtime: in frames, or "auto" for the shortest at which the slow timescales have converged.
        delay: as for `RiemannianReversibleMSM`. By default it is "auto" if the lag is, and else 0.
        n_sets: the number of metastable sets; by default that at the widest gap in the timescales.
        source: where the headline pathways start, as in `Study.paths`. By default it is one end of
            the slowest process, or a ligand's unbound state.
        target: where they end. For a ligand that is the bound state, and by default the most
            populated set apart from the unbound state.
        temperature: in kelvin, for free energies in kJ/mol and not in kT.
        concentration: of the ligand, for `Study.binding`: a number in M, or text such as "5.24mM".
            By default it is that of the simulated system. If the data have no ligand, `source` and
            `target` must name the unbound and the bound states.
        frames_per_set: draw so many frames of each set, which `write` lists and saves.
        n_samples: resamples for the error bars, or 0 for none. "auto" is 100, or 20 where a large
            model has to be refitted.
        method: of the error bars, as in `bootstrap`.
        frame_time: for plain trajectories, the time between frames, such as "2 ps".
        random_state: seeds the resamples and the drawn frames.
        n_jobs: joblib workers. The result does not depend on it.
        progress: show progress bars.
        **params: any other parameter of `RiemannianReversibleMSM`.

    Returns:
        The study.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(50_000) < 0.01) % 2
        >>> study = mr.run_study(path, frame_time="1 ps")
        >>> study.verdict.level, 80 < study.paths().mfpt < 120
        ('pass', True)
    """
    asked = {"lagtime": lagtime, "delay": delay, "n_sets": n_sets, "source": source}
    asked |= {"target": target, "temperature": temperature, "concentration": concentration}
    asked |= {"frames_per_set": frames_per_set}
    asked |= {"n_samples": n_samples, "method": method, "random_state": random_state} | params
    plan = _Plan.check(**(data._prescribing(asked) if isinstance(data, Dataset) else asked))  # type: ignore[arg-type]
    data = _as_dataset(data, frame_time)
    ends = ends_on(data, plan.ends)
    setup = binding_setup(
        data, plan.concentration, temperature, {"source": source, "target": target}
    )
    settings, frames, time = plan.settings, frames_of(data.dtrajs, plan.settings), data._time
    gaps, lag_choice, workers = [], None, Workers(n_jobs, progress)
    ladders: dict = {}
    if plan.auto_lag:
        settings = replace(
            settings, lagtime=shortest_converged_lag(frames, settings, time, ladders).lagtime
        )
        if settings.lagtime > 1:
            gaps = [f"At lag 1: {warning}" for warning in gap_warnings(frames, settings)]
    for text in gaps:
        warn_caller(InputWarning(text))
    measured = measure_all(
        frames,
        settings,
        time,
        plan.n_sets,
        ends,
        plan.resampling,
        workers,
        data.warnings + gaps,
        setup,
        ladders,
    )
    if plan.auto_lag:  # told from the Lag check's own finding, so that the two always agree
        chosen = settings.lagtime, measured.model.settings["delay"]
        lag_choice = LagChoice._of(*chosen, measured.lag_finding, time, measured.on_barrier)
        measured = replace(measured, notes=[lag_choice.text, *gaps, *measured.notes])
    elif short := sum(len(labels) <= settings.lagtime for labels in data.dtrajs):
        note = (
            f"{short} of {len(data.dtrajs)} trajectories are too short for lag {settings.lagtime}."
        )
        measured = replace(measured, notes=[note, *measured.notes])
    raise_warnings(measured.model.fit_warnings)
    energies = free_energies(measured.model, temperature=temperature)
    chose_weights = settings.weights == "auto"
    origin, verdict = _origin(data, asked), judge(measured, data._equilibrium)
    findings = Findings(measured, energies, origin, verdict, chose_weights, data._ligand)
    return Study(data, findings, plan, lag_choice)


def check_study_options(**options: Any) -> None:
    """Refuse keywords that `run_study` would refuse, before the work of reading any data.

    Args:
        **options: its keywords, other than the data, the frame time and the workers.

    Example:
        >>> mr.check_study_options(lagtime=5, n_sets=3, source="set:2")
    """
    _Plan.check(**options)


def check_output(
    path: str | os.PathLike[str],
    kind: str = "results",
    *,
    overwrite: bool = False,
    inputs: Iterable[Any] = (),
    n_states: int = 0,
) -> None:
    """Refuse a place that output could not be written to, before the work of making it.

    Args:
        path: a folder or a file.
        kind: "results" for `Study.write`, "matrix" for `write_matrix`, or any other "file".
        overwrite: whether earlier output there may be replaced.
        inputs: files in the folder that are being read, and so are no earlier results.
        n_states: of the matrix, as some formats hold only so many.

    Example:
        >>> mr.check_output("a-new-folder")
    """
    if one_of(kind, "kind", ("results", "matrix", "file")) == "results":
        check_folder(Path(path), overwrite, inputs)
        return
    if kind == "matrix":
        output_format(os.fspath(path), n_states)
    check_file(Path(path), overwrite)


def _as_dataset(data: Any, frame_time: Any) -> Dataset:
    if not isinstance(data, Dataset):
        return Dataset.from_states(data, frame_time=frame_time)
    if frame_time is not None:
        message = "A Dataset has its own frame time. Give frame_time when you make it."
        raise OptionError(message, argument="frame_time", value=frame_time)
    return data


def _origin(data: Dataset, asked: dict[str, Any]) -> Origin:
    names = data._files or data.sources
    title = Path(names[0]).name + f" and {len(names) - 1} more" * (len(names) > 1)
    options = {name: value for name, value in asked.items() if value is not None}
    shown = {
        name: repr(value) if np.size(value) <= 20 else "..." for name, value in options.items()
    }
    call = f"run_study(data, {', '.join(f'{name}={text}' for name, text in shown.items())})"
    biased = data._equilibrium.description if data._equilibrium else None
    return Origin(title, call, shown, data.warnings, data.notes, data._clustering, biased)

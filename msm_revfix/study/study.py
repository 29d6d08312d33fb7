"""A checked model with its mechanism: what `msm-revfix fit` makes, prints and writes."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.adaptive.next_runs import NextRuns, Request, planned
from msm_revfix.binding.concentrations import molar
from msm_revfix.binding.features import LigandFeatures
from msm_revfix.binding.kinetics import Binding, BindingKinetics
from msm_revfix.core.chains.checks import one_of
from msm_revfix.core.chains.dtrajs import frame_time_of, with_pi_of
from msm_revfix.core.chains.uncertain import LogErrors
from msm_revfix.core.messages import InputWarning
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import as_json, several
from msm_revfix.core.results_folder import DATASET, check_file, check_folder, fill, results_draft
from msm_revfix.dataset.dataset_file import write_arrays, write_dataset
from msm_revfix.dataset.match import Match
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.state_input import record_of
from msm_revfix.kinetics.bootstrap.measuring import Workers
from msm_revfix.kinetics.energies import FreeEnergies
from msm_revfix.kinetics.given_macrostates import GivenMacrostates
from msm_revfix.kinetics.lag_choice import gap_warnings, shortest_converged_lag
from msm_revfix.kinetics.lag_convergence import with_starts_detected
from msm_revfix.kinetics.macrostates import MetastableSets
from msm_revfix.kinetics.options import StudyOptions
from msm_revfix.kinetics.paths import TransitionPaths
from msm_revfix.kinetics.section import Context
from msm_revfix.kinetics.sections.against_mle import AgainstMLE, Comparison
from msm_revfix.kinetics.sections.chapman_kolmogorov import ChapmanKolmogorovResult, Prediction
from msm_revfix.kinetics.sections.free_energy import FreeEnergy
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.kinetics.sections.molecule import Molecule
from msm_revfix.kinetics.sections.pathways import Pathways, other_paths, regions_on
from msm_revfix.kinetics.sections.timescales import ImpliedTimescales, Timescales
from msm_revfix.kinetics.source_and_target import GivenRegions, possible_names
from msm_revfix.msm.estimator import frames_of
from msm_revfix.msm.fit import KnownFits
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.model_file import save
from msm_revfix.observables.ensemble import Ensemble
from msm_revfix.observables.experiment import Experiment, ExperimentFit
from msm_revfix.observables.methods import ObservableMethods
from msm_revfix.report.blocks import Part, Picture, Sentence, VerdictBox, pictures_in
from msm_revfix.report.methods import Methods, Statement, outcome_of
from msm_revfix.report.verdict import Verdict, wrapped
from msm_revfix.study.dataset import Dataset
from msm_revfix.study.repeating import IMPORT, as_code, fingerprints_of
from msm_revfix.study.runner import run_sections
from msm_revfix.study.viewer import viewer
from msm_revfix.tables.matrix_files import output_format


class Study(ObservableMethods):
    """A model with its checks and its mechanism. Get one from `run_study`.

    It prints as `msm-revfix fit` does, and a notebook shows the first screen of its report.

    Attributes:
        dataset: the `Dataset` that was studied.
        lag_choice: the `LagChoice`, or None if the lag was given.
    """

    def __init__(self, context: Context, keywords: dict[str, str]) -> None:
        self.dataset = Dataset._of(context.data)
        self.lag_choice = context[Timescales].lag_choice
        self._context = context
        self._sections = context.sections
        self._keywords = keywords  # those of `run_study`, as code
        checks = [check for section in self._sections for check in section.checks()]
        self._verdict = Verdict._of(context[Experiment].with_own_checks(checks))
        self._notes = list(dict.fromkeys(n for section in self._sections for n in section.notes()))
        self._written: list[str] = []

    @property
    def model(self) -> ReversibleMSM:
        """The model, whose lag and times are in frames of the dataset."""
        return self._context.model

    @property
    def verdict(self) -> Verdict:
        """Whether to believe the model, check by check."""
        return self._verdict

    @property
    def sets(self) -> MetastableSets | None:
        """The macrostates, or None if the model is too small or too odd to have any."""
        return self._context[Macrostates].sets

    @property
    def binding(self) -> BindingKinetics | None:
        """The rates and the free energy of binding, with their intervals.

        It is None unless the data have a ligand or the study was given a concentration, and also
        if the model has no such rates; the verdict then says why.
        """
        return self._context[Binding].kinetics

    @property
    def experiment(self) -> ExperimentFit | None:
        """How well the measurements are met, if the study is from `match_experiment`."""
        return self._context[Experiment].agreement

    @property
    def free_energies(self) -> FreeEnergies:
        """The free energy of each state."""
        return self._context[FreeEnergy].energies

    @property
    def timescales(self) -> ImpliedTimescales:
        """The slowest timescales with their error bars, at the model's lag and at others."""
        return self._context[Timescales].scan

    @property
    def ck_test(self) -> ChapmanKolmogorovResult | None:
        """The Chapman-Kolmogorov test, or None if it could not be run."""
        return self._context[Prediction].test

    @property
    def comparison(self) -> Comparison:
        """The model beside deeptime's maximum-likelihood estimate."""
        return self._context[AgainstMLE].comparison

    @property
    def figures(self) -> Mapping[str, Any]:
        """Each figure of the report by its name, drawn as a matplotlib figure when asked for."""
        return _Figures({picture.name: picture for picture in pictures_in(self._parts())})

    def view(self) -> Any:
        """The structures of the macrostates, to turn with the mouse in a notebook.

        It needs py3Dmol, which `pip install "msm-revfix[view]"` adds. That loads its script from
        the network.

        Returns:
            A py3Dmol view, with a panel for each macrostate.
        """
        return viewer(self._context[Molecule])

    def paths(self, source: Any = None, target: Any = None) -> TransitionPaths:
        """The pathways, mean first-passage time and rate, with error bars and counted passages.

        Args:
            source: state labels; or text such as "3,7-9", "set:0" for a macrostate, "core:0" for
                that without its states on the barriers, the name of one of your own for its core,
                "unbound" for a ligand's unbound state, or a condition such as "phi > 0".
            target: the same. With neither, they are those of the study. With one, the other is the
                core of the macrostate furthest from it; or for a ligand, the bulk or the pocket.

        Returns:
            The result of `transition_paths`, with `mfpt_low` and the like filled in.
        """
        context = self._context
        if source is None and target is None:
            own = context[Pathways]
            if own.paths is None:
                raise ValueError(own.fault)
            return own.paths
        regions = GivenRegions.parse(source, target, possible_names(self.sets))
        data = context.data
        fit = context.fit
        resampling = context.options.resampling
        return other_paths(regions, data, fit.chain(), self.sets, data.time, fit, resampling)

    def next_runs(
        self,
        n_runs: int,
        length: int | str,
        *,
        source: Any = None,
        target: Any = None,
        random_state: Any = 0,
    ) -> NextRuns:
        """The frames from which further runs would most shrink this study's error.

        Args:
            n_runs, length, random_state: as for `next_runs`.
            source, target: as for `paths`. With neither, the aim is the slowest timescale, or a
                ligand's rates, unless the study itself was given a source or a target.

        Returns:
            The frames, and the interval to expect afterwards.
        """
        context = self._context
        request = Request.check(context.data, n_runs, length, random_state)
        regions = context.options.regions
        if source is not None or target is not None:
            regions = request.regions(source, target, self.sets)
        return planned(
            request, context.counts, context.fit, self.sets, regions, context.options.resampling
        )

    def to_dict(self) -> dict[str, Any]:
        """What `msm-revfix fit --json` prints. `docs/reference/results.md` lists the keys.

        Returns:
            Plain values, with None for what is missing or infinite. `written` has the files of
            the last `write`.
        """
        found = {"verdict": self.verdict.level, "checks": list(map(asdict, self.verdict))}
        for section in self._sections:
            found |= section.values()
        data = self._context.data
        notes = data.warnings + data.notes + self._notes
        return as_json(found | {"notes": notes, "written": self._written})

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
        """Write the report, the methods, the model, figures and structures, whole or not at all.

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
        folder = Path(folder)
        inputs = [*self._context.data.inputs, *inputs]
        with results_draft(folder, overwrite, inputs) as (draft, written):
            self._write_draft(draft, folder, solvent, title, command, options)
        self._written = written
        return list(written)

    def _write_draft(
        self,
        draft: Path,
        folder: Path,
        solvent: bool = False,
        title: str | None = None,
        command: str | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        """Write everything into the draft of `folder`."""
        from msm_revfix.report.page import report_files  # matplotlib's figures load slowly

        data = self._context.data
        keywords = ", ".join(f"{name}={text}" for name, text in self._keywords.items())
        # Data that no recorded call makes, such as reweighted ones, are in the folder itself.
        made = data.call or 'mr.Dataset.from_results(".")  # the folder of this file'
        call = f"run_study(data, {keywords})"
        script = f"{IMPORT}data = {made}\nstudy = mr.{call}"
        for section in self._sections:
            section.write(draft, solvent)
        methods = Methods.of(self._statements(), fingerprints_of([data]), command or script)
        title = title or data.title
        fill(draft, report_files(self._parts(), title, methods, options or self._keywords, folder))
        write_dataset(draft / DATASET, data, folder)
        if data.clustering:  # the labels were made here, so other programs may want them
            stems = (re.sub(r"[^\w.-]", "_", Path(s).name, flags=re.ASCII) for s in data.sources)
            names = [f"{k}_{stem}" for k, stem in enumerate(stems)]
            write_arrays(draft / "dtrajs.npz", dict(zip(names, data.dtrajs, strict=True)))
        self.model.metadata |= self._metadata(command or call)
        save(self.model, draft / "model.npz")

    def _metadata(self, command: str) -> dict[str, Any]:
        """What `load_results` needs to know of the study, beside the model."""
        context = self._context
        metadata = {
            "command": command,
            "frame_time": context.data.frame_time,
            "time_unit": context.data.time_unit,
            "n_sets": len(self.sets or ()),
            "auto_delay": context.options.settings.auto_delay,
        }
        if self.sets and self.sets._are_own:
            metadata["set_names"] = self.sets.names
        paths = context[Pathways].paths
        if paths and context.options.regions.are_given:
            metadata |= {"source": paths.source.tolist(), "target": paths.target.tolist()}
        return metadata

    def __repr__(self) -> str:
        data = self._context.data
        size = f"{several(self.model.n_states, 'state')} from {data.n_frames:,} frames"
        parts = [f"{size}, at a lag of {data.time.show(self.model.lagtime)}"]
        parts += [str(part) for section in self._sections for part in section.printed()]
        parts += ["\n".join(map(wrapped, self._notes)), str(self.verdict)]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        from msm_revfix.report.page import first_screen

        return first_screen(self._parts(), self._context.data.title)

    def _parts(self) -> list[Part]:
        """The parts of the report, in their order on the page."""
        sentences = [headline.sentence for headline in self._context.headlines]
        lead = None
        if sentences[0]:
            lead = Sentence([piece for pieces in sentences for piece in (*pieces, " ")])
        parts = [part for section in self._sections for part in section.parts()]
        parts.append(Part(0, "", [VerdictBox(self.verdict, lead)], in_notebook=True))
        return sorted(parts, key=lambda part: part.place)

    def _statements(self) -> list[Statement]:
        """What each section did, and how the checks came out."""
        statements = [own for section in self._sections for own in section.methods()]
        return [*statements, outcome_of(self.verdict)]


class _Figures(Mapping[str, Any]):
    """The figures of a report by name. Each is drawn only when it is asked for."""

    def __init__(self, pictures: dict[str, Picture]) -> None:
        self._pictures = pictures

    def __getitem__(self, name: str) -> Any:
        from msm_revfix.report.figures import figure_of

        if name not in self._pictures:
            raise KeyError(f"This study has no figure {name!r}. {self!r}.")
        return figure_of(self._pictures[name])

    def __contains__(self, name: object) -> bool:
        return name in self._pictures

    def __iter__(self) -> Iterator[str]:
        return iter(self._pictures)

    def __len__(self) -> int:
        return len(self._pictures)

    def __repr__(self) -> str:
        return f"The figures are {', '.join(self._pictures)}"


def run_study(
    data: Any,
    lagtime: int | str = "auto",
    *,
    delay: int | str | None = None,
    n_sets: int | None = None,
    sets: Any = None,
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
    """Choose the lag, fit a model, check it, and find its macrostates and pathways.

    Args:
        data: a `Dataset`, or state trajectories. If the dataset has biased runs, their stationary
            distribution is prescribed, and the error bars include its errors.
        lagtime: in frames, or "auto" for the shortest at which the slow timescales have converged.
        delay: as for `RiemannianReversibleMSM`. By default it is "auto", at any lag.
        n_sets: the number of macrostates; by default that at the widest gap in the timescales.
        sets: your own macrostates instead, up to 50: a dict by name, each with a condition on the
            features such as "-120 < psi < 50", or with its state labels. They need not cover every
            state. Times are between their cores, as for those of PCCA+.
        source: where the headline pathways start, as in `Study.paths`. By default it is one end of
            the slowest process, or a ligand's unbound state.
        target: where they end. For a ligand that is the bound state, and by default the most
            populated macrostate apart from the unbound state.
        temperature: in kelvin, for free energies in kJ/mol and not in kT.
        concentration: of the ligand, for `Study.binding`: a number in M, or text such as "5.24mM".
            By default it is that of the simulated system. If the data have no ligand, `source` and
            `target` must name the unbound and the bound states.
        frames_per_set: draw so many frames of each macrostate, which `write` lists and saves.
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
    keywords = {
        "lagtime": lagtime,
        "delay": delay,
        "n_sets": n_sets,
        "sets": sets,
        "source": source,
        "target": target,
        "temperature": temperature,
        "concentration": concentration,
        "frames_per_set": frames_per_set,
        "n_samples": n_samples,
        "method": method,
        "frame_time": frame_time,
        "random_state": random_state,
        "n_jobs": n_jobs,
        "progress": progress,
    }
    study = study_of(*checked_request(data, keywords | params))
    if isinstance(data, Dataset) and data._record is study._context.data:
        study.dataset = data
    return study


# The keywords of `run_study`, with their defaults.
_DEFAULTS = {
    name: parameter.default
    for name, parameter in signature(run_study).parameters.items()
    if parameter.default is not parameter.empty
}


def checked_request(
    data: Any, keywords: dict[str, Any]
) -> tuple[DataRecord, StudyOptions, Workers, dict[str, str]]:
    """The arguments of `study_of`, from the data and any keywords of `run_study`."""
    asked = _DEFAULTS | keywords
    time = frame_time_of(data, asked.pop("frame_time"))
    workers = Workers(asked.pop("n_jobs"), asked.pop("progress"))
    options = _checked(with_pi_of(data, asked))
    asked["sets"] = options.sets and options.sets.as_argument()
    if not isinstance(data, Dataset) and time.unit != "frames":
        asked["frame_time"] = time.show(1)
    return record_of(data, time), options, workers, _as_code(asked)


def _checked(keywords: dict[str, Any]) -> StudyOptions:
    if keywords["concentration"] is not None:
        keywords = keywords | {"concentration": molar(keywords["concentration"])}
    return StudyOptions.check(keywords)


def study_of(
    data: DataRecord, options: StudyOptions, workers: Workers, keywords: dict[str, str]
) -> Study:
    """Run a study on checked options. `keywords` are those of `run_study` as code, to record."""
    if data.match and options.experiment is None:
        # The data set keeps an earlier match to experiment, which holds unless pi is prescribed.
        if options.settings.pi is None:
            unmatched = study_of(replace(data, match=None), options, workers, keywords)
            return with_match(unmatched, data.match)
        data = data.without_match()
    regions = regions_on(data, options.regions)
    sets = options.sets and options.sets.on(data.feature)
    options.require_ligand_or_regions(data.ligand is not None)
    frames = frames_of(data.dtrajs, options.settings)
    known: KnownFits = {}
    with one_thread():
        settings = with_starts_detected(frames, options.settings, known)
    gaps = []
    if options.auto_lag:
        lag = shortest_converged_lag(frames, settings, data.time, known).lagtime
        if lag > 1:
            gaps = [f"At lag 1: {warning}" for warning in gap_warnings(frames, settings)]
        settings = replace(settings, lagtime=lag)
    raise_warnings(list(map(InputWarning, gaps)))
    options = replace(options, regions=regions, sets=sets, settings=settings)
    context = run_sections(data, options, frames, workers, known, gaps)
    raise_warnings(context.model.fit_warnings)
    return Study(context, keywords)


def with_match(study: Study, match: Match) -> Study:
    """The study again with the matched populations. Its lag, delay and macrostates stay."""
    context = study._context
    labels = context.fit.labels
    # At another lag, the model may have a few states that the matched one lacked.
    pi = np.where(match.pi[labels] > 0, match.pi[labels], context.fit.chain().pi)
    factor = match.error_factor
    settings = replace(
        context.fit.settings,
        pi=np.bincount(labels, pi / pi.sum(), len(match.pi)),
        pi_errors=None if factor is None else LogErrors(factor, match.degrees_of_freedom),
        weights="counts",  # without them, a new pi distorts the rare transitions
        auto_delay=False,
        check_kinetics=False,
    )
    sets = study.sets
    options = replace(
        context.options,
        settings=settings,
        auto_lag=False,
        sets=GivenMacrostates.of(sets.names, sets, sets._are_own) if sets else None,
        experiment=ExperimentFit._from_fields(match.agreement, list(study.verdict)),
    )
    data = replace(context.data, equilibrium=None, match=match, call="")
    found = study_of(data, options, context.workers, study._keywords)
    fit = found._context.fit
    found._ensemble = Ensemble(fit, options.resampling, context.workers, study._ensemble)
    return found


def check_study_options(*, reading: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Refuse keywords that `run_study` would refuse, before the work of reading any data.

    Args:
        reading: the keywords with which a `Dataset` is to be made from files. Options that could
            not work on such a dataset are refused too.
        **options: its keywords, other than the data, the frame time and the workers.

    Example:
        >>> mr.check_study_options(lagtime=5, n_sets=3, source="set:2")
    """
    unchecked = ("frame_time", "n_jobs", "progress")
    defaults = {name: value for name, value in _DEFAULTS.items() if name not in unchecked}
    checked = _checked(defaults | options)
    if reading is not None:
        is_ligand = isinstance(reading.get("features"), LigandFeatures)
        checked.require_use_for(reading, is_ligand or reading.get("ligand") is not None)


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


def _as_code(keywords: dict[str, Any]) -> dict[str, str]:
    """The keywords that make the same study again, as code. A None of `run_study` is left out."""
    return {
        name: repr(as_json(value)) if name == "sets" else as_code(value)
        for name, value in keywords.items()
        if value is not None or name not in _DEFAULTS
    }

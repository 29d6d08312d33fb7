"""Other pathways and further runs from the folder of an earlier study."""

import csv
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.adaptive.next_runs import NextRuns, Request, next_runs, planned
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.messages import InputError
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.core.results_folder import DATASET, write_files
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.bootstrap.resampling import Resampling
from msm_revfix.kinetics.lag_convergence import with_starts_detected
from msm_revfix.kinetics.partition import Partition, numbered
from msm_revfix.kinetics.paths import TransitionPaths
from msm_revfix.kinetics.sections.pathways import other_paths, pathways_picture
from msm_revfix.kinetics.source_and_target import GivenRegions, possible_names
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.model_file import load
from msm_revfix.msm.settings import Settings
from msm_revfix.study.dataset import Dataset, open_folder
from msm_revfix.tables.matrix_text import csv_bytes

# No study makes nearly so many macrostates, so a larger number in a saved table is damage.
_MOST_SAVED_SETS = 100


@dataclass(frozen=True, eq=False, repr=False)
class SavedResults(Tabulated):
    """What `load_results` returns.

    Attributes:
        folder: where they lie.
        model: the saved model.
    """

    folder: Path
    model: ReversibleMSM
    _sets: Partition | None
    _time: FrameTime

    def paths(
        self,
        source: Any = None,
        target: Any = None,
        *,
        n_samples: int | str = "auto",
        method: str = "auto",
        random_state: Any = 0,
    ) -> TransitionPaths:
        """The pathways from a source to a target, in terms of the saved macrostates.

        Args:
            source: as in `Study.paths`. By default it is one end of the slowest process, or a
                ligand's unbound state.
            target: the same, by default the far end.
            n_samples: resamples for the error bars, as in `run_study`.
            method: of the error bars, as in `bootstrap`.
            random_state: seeds the resamples.

        Returns:
            The result of `transition_paths`. It has error bars and counted passages if the folder
            holds the model's trajectories, and a note if it does not.
        """
        resampling = Resampling.check(n_samples, 0.95, "auto", method, random_state)
        regions = GivenRegions.parse(source, target, possible_names(self._sets))
        chain = Chain.of(self.model)
        fit = self._refitted[1] if self._refitted else None
        found = other_paths(regions, self._dataset, chain, self._sets, self._time, fit, resampling)
        if fit is None:
            found.notes.append(
                f"There are no error bars, as {self.folder} lacks the model's trajectories."
            )
        return found

    def next_runs(
        self,
        n_runs: int,
        length: int | str,
        *,
        source: Any = None,
        target: Any = None,
        random_state: Any = 0,
    ) -> NextRuns:
        """The frames from which further runs would most shrink the error in the folder's report.

        Args:
            n_runs, length, source, target, random_state: as for `Study.next_runs`.

        Returns:
            The frames, and the interval to expect afterwards.
        """
        data = Dataset.from_results(self.folder)._record
        if source is None and target is None:
            source, target = map(self.model.metadata.get, ("source", "target"))
        request = Request.check(data, n_runs, length, random_state)
        if self._refitted is None or request.length <= self.model.lagtime:
            # The saved model is of no use then, so the plan rests on a new fit at a lag that suits.
            source, target = (self._labels_if_named(own) for own in (source, target))
            return next_runs(
                data, n_runs, length, source=source, target=target, random_state=random_state
            )
        resampling = Resampling.check("auto", 0.95, "auto", "auto", 0)
        given = request.regions(source, target, self._sets)
        return planned(request, *self._refitted, self._sets, given, resampling)

    def _labels_if_named(self, given: Any) -> Any:
        """The labels of one of the user's own macrostates, which a new fit would not know."""
        sets = self._sets
        return sets[given] if sets and isinstance(given, str) and given in sets.names else given

    @cached_property
    def _refitted(self) -> tuple[Counts, Fit] | None:
        """The model's fit again, for its resamples; None if the folder lacks its trajectories."""
        data = self._dataset
        params = dict(self.model.settings)
        if self.model.metadata.get("auto_delay"):
            params["delay"] = "auto"
        pi = data.stationary_distribution  # unlike that in the settings, this one has its errors
        if pi is not None:
            params["stationary_distribution_constraint"] = pi
        settings = Settings.check(params)
        if not data.dtrajs:
            return None
        frames = frames_of(data.dtrajs, settings)
        if not _was_fitted_to(self.model, frames):
            return None
        with one_thread():
            settings = with_starts_detected(frames, settings, None)
            counts = count_for(frames, settings)
            return counts, fit_counts(counts, settings)

    def write_paths(
        self, paths: TransitionPaths, folder: str | os.PathLike[str], *, overwrite: bool = False
    ) -> list[str]:
        """Write the picture of some pathways, its numbers, and the committor.

        Args:
            paths: a result of `paths`.
            folder: it is made if need be.
            overwrite: replace earlier pathways there.

        Returns:
            The files that were written.
        """
        from msm_revfix.report.page import picture_files  # matplotlib's figures load slowly

        picture = pathways_picture(paths, self._dataset, Chain.of(self.model), self._sets)
        committor = csv_bytes({"label": paths.labels, "committor": paths.committor})
        files = picture_files(picture) | {"committor.csv": committor}
        return write_files(Path(folder), files, overwrite)

    @cached_property
    def _dataset(self) -> DataRecord:
        """The saved data set. A folder of an older release keeps only the labels, or nothing."""
        has_labels = any((self.folder / name).is_file() for name in (DATASET, "dtrajs.npz"))
        return open_folder(self.folder) if has_labels else DataRecord([], [])

    def _attributes(self) -> dict[str, Any]:
        return {
            "folder": str(self.folder),
            "lag": self.model.lagtime,
            "frame_time": self._time.value,
            "time_unit": self._time.unit,
            "populations": self.model.populations(),
            "set_names": self._sets.names if self._sets else [],
            "set_labels": list(self._sets or ()),
        }

    def _table(self) -> Table:
        rows = [
            ("states", self.model.n_states),
            ("lag", self._time.show(self.model.lagtime)),
            ("sets", len(self._sets or ())),
        ]
        return Table(("results", str(self.folder)), rows)


def _was_fitted_to(model: ReversibleMSM, frames: Frames) -> bool:
    """Whether the frames visit each state as often as the model's data did."""
    tally = model.count_models[0].full.tally
    visits = np.bincount(frames.states + 1, minlength=len(frames.labels) + 1)[1:]
    return np.array_equal(tally.labels, frames.labels) and np.array_equal(tally.visits, visits)


def load_results(folder: str | os.PathLike[str]) -> SavedResults:
    """Open the model and the macrostates of an earlier study, from this or an older release.

    Args:
        folder: one that `Study.write` or `msm-revfix fit` wrote.

    Returns:
        The model, with methods for other pathways and for further runs.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(2000) < 0.05) % 2
        >>> written = mr.run_study(path, 1, n_samples=0).write("saved")
        >>> mr.load_results("saved").paths(source=1, target=0).description
        'state 1 to state 0'
    """
    folder = Path(folder)
    for name in ("model.npz", "states.csv"):
        if not (folder / name).is_file():
            message = f"{folder} has no {name}. Give the folder that a study was written to."
            raise InputError(message, file=str(folder))
    model = load(folder / "model.npz")
    about = model.metadata
    sets = _read_sets(folder / "states.csv", Chain.of(model), about)
    time = FrameTime(about.get("frame_time", 1.0), about.get("time_unit", "frames"))
    return SavedResults(folder, model, sets, time)


def _read_sets(path: Path, chain: Chain, about: dict[str, Any]) -> Partition | None:
    """The macrostates in `states.csv`; None if it has none. `about` is the model's metadata."""
    names = about.get("set_names")
    try:
        # A spreadsheet may have saved the table again, with its own delimiter.
        lines = path.read_text("utf-8-sig").splitlines() or [""]
        table = csv.DictReader(lines, delimiter=max(",;\t", key=lines[0].count))
        pairs = [(row["label"], row["metastable_set"]) for row in table if row["metastable_set"]]
        labels, numbers = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    except (KeyError, ValueError, TypeError, OverflowError, csv.Error):
        raise ValueError(
            f"{path} must have whole numbers in its columns label and metastable_set, as fit "
            "wrote it. Restore it, or fit again."
        ) from None
    if not pairs:
        return None
    rows = chain.rows_of(labels)
    whole = np.array_equal(np.sort(rows), np.arange(len(chain.pi)))
    # Only the user's own macrostates may leave states out.
    least, most = (-1, len(names)) if names else (0, _MOST_SAVED_SETS)
    if not whole or numbers.min() < least or numbers.max() >= most:
        raise ValueError(f"The sets in {path} are not those of the model beside it. Fit again.")
    assignment = numbers[np.argsort(rows)]
    if names:
        return Partition(names, chain.labels, assignment, _are_own=True)
    return numbered(chain, assignment, max(about.get("n_sets", 0), numbers.max() + 1))

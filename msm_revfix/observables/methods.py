"""The methods of a study that predict measurements."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError
from msm_revfix.core.parallel import one_thread
from msm_revfix.dataset.frame_values import derived_values, frame_values
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.maps import Maps, slow_coordinates
from msm_revfix.kinetics.partition import short_names
from msm_revfix.kinetics.section import Context
from msm_revfix.kinetics.sections.free_energy import FreeEnergy
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.kinetics.sections.pathways import regions_on
from msm_revfix.kinetics.source_and_target import GivenRegions
from msm_revfix.observables.ensemble import Ensemble
from msm_revfix.observables.free_energy_map import FreeEnergyMap
from msm_revfix.states.plane import Plane


class ObservableMethods:
    """The methods of `Study` that give averages and time correlations of observables."""

    _context: Context

    @cached_property
    def _ensemble(self) -> Ensemble:
        return Ensemble(self._context.fit, self._context.options.resampling, self._context.workers)

    def frame_weights(self) -> list[np.ndarray]:
        """The weight of each frame at equilibrium.

        Returns:
            An array for each run. All together sum to 1, and a frame outside the model has 0. With
            a delay, so have the frames before it.
        """
        return self._context.frames.by_run(self._ensemble.weights.copy())

    def average(self, values: Any, *, by_set: bool = False) -> Estimate:
        """The mean of an observable at equilibrium.

        Args:
            values: an array for each run, with a row for each frame and one or several columns.
                The rows may also be those of the files, before any stride. Or the name of a
                feature; or for MD input, a function of an mdtraj trajectory, which gets chunks.
            by_set: give the mean within each macrostate, along a first axis.

        Returns:
            The mean of each column, with its 95% interval.
        """
        found = self._frame_values(values)
        shape = found.shape[1:]
        members = None
        names = []
        if by_set:
            sets = self._sets()
            names = short_names(sets.names)
            members = sets.assignment[:, None] == np.arange(len(sets))
            shape = (len(sets), *shape)
        with one_thread():
            rows = self._ensemble.averages(found.reshape(len(found), -1), members)
        return replace(self._ensemble.estimate(rows.reshape(len(rows), *shape)), _names=names)

    def free_energy_map(self, x: Any, y: Any) -> FreeEnergyMap:
        """The free energy over two coordinates, from all frames with their equilibrium weights.

        Args:
            x, y: one value for each frame, given as for `average`: the name of a feature, a
                function of an mdtraj trajectory, or an array for each run.

        Returns:
            The map, which `plot` draws.
        """
        context = self._context
        names = []
        columns = []
        for axis, given in (("x", x), ("y", y)):
            values = self._frame_values(given, may_wrap=True).reshape(len(context.frames), -1)
            if values.shape[1] != 1:
                message = f"{axis} must be one number for each frame; got {values.shape[1]}."
                raise InputError(message, argument=axis)
            columns.append(values[:, 0])
            names.append(_axis_name(context.data, given, axis))
        weights = self._ensemble.weights
        used = weights > 0
        labels = self._ensemble.chain.labels[self._ensemble.rows[used]]
        plane = Plane(np.column_stack(columns)[used], labels, (names[0], names[1]), weights[used])
        energies = context[FreeEnergy].energies
        maps = Maps(self._ensemble.chain, context[Macrostates].sets, plane, energies.kt)
        return FreeEnergyMap(*maps.grid, maps.energy, energies.unit, plane.names, maps)

    def slow_coordinates(self, n: int = 2) -> list[np.ndarray]:
        """The coordinates of each frame along the model's slowest processes.

        They are the combinations of the features that best follow the eigenvectors, as in the maps
        of the report, and the features are read again for them. With under three features, they are
        the eigenvectors' own values in each frame's state, and NaN outside the model.

        Args:
            n: the number of processes.

        Returns:
            An array for each run, with a row for each frame and a column for each process.
        """
        data = self._context.data
        chain = self._ensemble.chain
        if whole_number(n, "n") >= len(chain.pi):
            message = f"A model of {len(chain.pi)} states has fewer processes than {n}."
            raise InputError(message, argument="n", value=n)
        project = data.clustering and slow_coordinates(chain, data.clustering, n)
        if project:
            return derived_values(data, project)
        right = np.vstack([chain.slow(n + 1)[1][:, 1:], np.full(n, np.nan)])
        return self._context.frames.by_run(right[self._ensemble.rows])

    def correlation(self, values: Any, times: Any, *, by_process: bool = False) -> Estimate:
        """The autocorrelation of an observable at equilibrium, less its mean and not normalised.

        Args:
            values: as for `average`.
            times: in the dataset's unit of time.
            by_process: give each slow process's part, along a last axis and slowest first. At time
                0 that is its amplitude. What they leave of the whole is faster.

        Returns:
            An entry for each time and column, with its 95% interval.
        """
        return self._in_time(values, None, times, by_process)

    def relaxation(
        self, values: Any, start: Any, times: Any, *, by_process: bool = False
    ) -> Estimate:
        """The mean of an observable after a start from equilibrium within some states.

        Args:
            values: as for `average`.
            start: a macrostate by its number or its name. Or text as for a source of `paths`,
                such as "phi > 0" or "3,7-9"; or a list of state labels.
            times: in the dataset's unit of time.
            by_process: give each slow process's part of the distance from the equilibrium mean.

        Returns:
            An entry for each time and column, with its 95% interval.
        """
        sets = self._sets()
        chain = self._ensemble.chain
        if isinstance(start, str) and start in sets.names:
            start = sets.names.index(start)
        given = f"set:{start}" if isinstance(start, int | np.integer) else start
        regions = regions_on(self._context.data, GivenRegions.parse(given, None, sets.names))
        source = regions.in_model(chain, sets)[0]
        if source is None or not len(source.rows):
            raise InputError(
                f"No state of the model lies in the start {start!r}.", argument="start"
            )
        return self._in_time(values, source.rows, times, by_process)

    def _frame_values(self, values: Any, may_wrap: bool = False) -> np.ndarray:
        """The values of all frames. Those outside the model have no weight, and may be NaN."""
        found = self._context.frames.end_to_end(frame_values(self._context.data, values, may_wrap))
        if np.isfinite(found).all():
            return found
        if not np.isfinite(found[self._ensemble.rows >= 0]).all():
            raise InputError("The values must be finite numbers.", argument="values")
        return np.nan_to_num(found, posinf=0, neginf=0)

    def _sets(self) -> Any:
        sets = self._context[Macrostates].sets
        if sets is None:
            raise ValueError("The model has no macrostates.")
        return sets

    def _in_time(
        self, values: Any, start: np.ndarray | None, times: Any, by_process: bool
    ) -> Estimate:
        """The relaxation from the states in the rows `start`, or without those the correlation.

        A relaxation is the covariance of the observable with having been in the start, divided by
        the start's population, plus the equilibrium mean.
        """
        data = self._context.data
        ensemble = self._ensemble
        given = np.asarray(times)
        if given.dtype.kind not in "iuf" or not np.all((given >= 0) & (given < np.inf)):
            raise InputError(
                f"times must be numbers from 0 on, in {data.time_unit}; got {times!r}.",
                argument="times",
            )
        found = self._frame_values(values)
        frames = np.round(given.ravel() / data.frame_time, 9)
        columns = found.reshape(len(found), -1)
        inside = None if start is None else np.isin(ensemble.rows, start) * 1.0
        pairs = [(y if inside is None else inside, y) for y in columns.T]
        covariances = ensemble.by_process if by_process else ensemble.covariances
        with one_thread():
            rows = covariances(pairs, frames)
            if start is not None:
                with np.errstate(divide="ignore", invalid="ignore"):
                    rows = (rows.T / ensemble.populations[:, start].sum(axis=1)).T
                if not by_process:
                    rows += ensemble.averages(columns)
        return ensemble.estimate(
            rows.reshape(len(rows), *given.shape, *found.shape[1:], *rows.shape[3:])
        )


def _axis_name(data: DataRecord, given: Any, default: str) -> str:
    if isinstance(given, str):
        feature = data.feature(given)
        return f"{feature.name} ({feature.unit})" if feature.unit else feature.name
    name = getattr(given, "__name__", "")
    return name if name.isidentifier() else default

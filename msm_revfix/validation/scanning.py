"""Measuring one quantity on the model of each lag, with bootstrap intervals on request."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from joblib import parallel_config

from msm_revfix.chains.checks import whole_number
from msm_revfix.chains.dtrajs import Dtrajs
from msm_revfix.msm.estimation import estimate
from msm_revfix.msm.settings import Settings
from msm_revfix.runtime.parallel import run_tasks
from msm_revfix.validation.fitting import counts_at, for_spectra
from msm_revfix.validation.resampling import (
    Units,
    check_confidence,
    count_units,
    interval,
    resample,
)


@dataclass(frozen=True)
class Scanned:
    """One entry a lag, NaN where there is none."""

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n_states: np.ndarray
    trouble: list[Warning]


@dataclass(frozen=True)
class Scan:
    dtrajs: Dtrajs
    n_samples: int
    confidence: float
    block_length: Any
    seed: int

    @classmethod
    def check(
        cls, dtrajs: Dtrajs, n_samples: Any, confidence: Any, block_length: Any, random_state: Any
    ) -> "Scan":
        if block_length not in ("auto", None):
            block_length = whole_number(block_length, "block_length, unless 'auto' or None,")
        n_samples = whole_number(n_samples, "n_samples, unless 0,", 2) if n_samples else 0
        seed = int(np.random.default_rng(random_state).integers(2**31))
        return cls(dtrajs, n_samples, check_confidence(confidence), block_length, seed)

    def run(
        self,
        every: list[Settings],
        measure: Callable,
        shape: tuple[int, ...],
        n_jobs: int | None,
        progress: bool,
    ) -> Scanned:
        """`measure(model)`, an array of this `shape`, under each of the settings."""
        values, low, high = np.full((3, len(every), *shape), np.nan)
        n_states, trouble = np.zeros(len(every), dtype=int), []
        fits = run_tasks(
            partial(self._fit, measure), every, "Lags", n_jobs=n_jobs, progress=progress
        )
        for k, (value, n_states[k], units, found) in enumerate(list(fits)):
            values[k] = value
            trouble += [type(warning)(f"Lag {every[k].lagtime}: {warning}") for warning in found]
            if units is not None:
                drawn = resample(
                    units, measure, self.n_samples, self.seed, n_jobs=n_jobs, progress=progress
                )
                samples = np.array([np.full(shape, np.nan) if d is None else d for d in drawn])
                low[k], high[k] = interval(value, samples, self.confidence, len(units))
        if not n_states.any():
            raise ValueError(f"No lag could be fitted. {trouble[0]}")
        return Scanned(values, low, high, n_states, trouble)

    def _fit(
        self, measure: Callable, settings: Settings
    ) -> tuple[Any, int, Units | None, list[Warning]]:
        try:
            model = estimate(counts_at(self.dtrajs, settings), replace(settings, sparse=True))
            value = measure(model)
        except ValueError as error:
            return np.nan, 0, None, [UserWarning(f"not fitted. {error}")]
        trouble = list(model.fit_warnings)
        if not self.n_samples:
            return value, model.n_states, None, trouble
        length = self.block_length
        length = max(length, settings.lagtime) if isinstance(length, int) else length
        with parallel_config("sequential"):  # this is already a task
            units = count_units(self.dtrajs, for_spectra(settings), length)
        if len(units) < 2:
            trouble.append(UserWarning("no error bars, as there is only one block to resample."))
        return value, model.n_states, units if len(units) >= 2 else None, trouble

"""A study whose populations are reweighted, by maximum entropy, to meet measured averages."""

from typing import Any

import numpy as np

from msm_revfix.core.chains.uncertain import LogErrors
from msm_revfix.core.messages import InputError, InputWarning, warn_caller
from msm_revfix.core.parallel import one_thread
from msm_revfix.dataset.match import Match
from msm_revfix.observables.ensemble import Ensemble
from msm_revfix.observables.experiment import ExperimentFit
from msm_revfix.observables.maximum_entropy import (
    error_factor,
    left_out_averages,
    refilled,
    reweighted_populations,
)
from msm_revfix.study.study import Study, with_match

# The most that the logarithm of a population may shift in one resample. A resample that lacks a
# state would otherwise give it an infinite error.
_LARGEST_SHIFT = 5


def match_experiment(study: Study, values: Any, measured: Any, errors: Any) -> Study:
    """Reweight the populations as little as possible to meet measured averages, and fit again.

    The populations are those of maximum entropy, and the chain is the nearest reversible one that
    has them. Three or more measurements are met only as closely as helps to predict each from the
    others. No rare state is emptied, as it would become a barrier. The lag, the delay and the
    macrostates stay. A value that the simulation cannot reach gives an `InputWarning`.

    Args:
        study: from `run_study`.
        values: the observables, as for `Study.average`, with a column for each measurement.
        measured: the value of each from experiment.
        errors: the standard error of each, or one for all. Include that of computing `values`.

    Returns:
        A new study. Its `experiment` has the agreement before and after, and its error bars include
        those of the measurements. Its dataset keeps the match for later studies, also when saved.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(50_000) < 0.01) % 2
        >>> matched = mr.match_experiment(mr.run_study(path), path, 0.7, 0.01)
        >>> round(float(matched.average(path).value), 2)
        0.7
    """
    if not isinstance(study, Study):
        raise InputError("Give the result of run_study.", argument="study")
    context = study._context
    ensemble = study._ensemble
    columns = study._frame_values(values).reshape(len(context.frames), -1)
    measured, errors = _checked(measured, errors, columns.shape[1])
    rng = np.random.default_rng([context.options.resampling.seed, 2])
    with one_thread():
        # The first row of both is from all the data, and each of the others from a resample.
        populations, *resampled = ensemble.populations
        means, *resampled_means = ensemble.state_means(columns)
        factor = error_factor(populations, means, measured, errors)
        wide = factor * errors

        def reweighted(own: np.ndarray, own_means: np.ndarray, aim: np.ndarray) -> np.ndarray:
            return refilled(
                reweighted_populations(own, own_means, aim, wide), populations, own_means, wide
            )

        pi = reweighted(populations, means, measured)
        before = ensemble.chain.pi
        agreement = ExperimentFit(
            measured,
            errors,
            before @ means,
            pi @ means,
            left_out_averages(before, means, measured, wide),
            np.array([means.min(axis=0), means.max(axis=0)]),
            _effective_share(ensemble, pi),
            factor,
            list(study.verdict),
        )
        drawn = [
            reweighted(own, own_means, rng.normal(measured, errors))
            for own, own_means in zip(resampled, resampled_means, strict=True)
            if np.isfinite(own).all()
        ]
    for text in agreement._doubts:
        warn_caller(InputWarning(text))

    labels = context.fit.labels
    n_labels = context.frames.n_labels
    spread = None
    dof = 0
    if len(drawn) > 1:
        shifts = np.zeros((len(drawn), n_labels))
        shifts[:, labels] = np.log(drawn / pi).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        pi_errors = LogErrors.of((shifts - shifts.mean(axis=0)) / np.sqrt(len(drawn) - 1))
        spread = pi_errors.factor
        dof = pi_errors.dof
    match = Match(np.bincount(labels, pi, n_labels), spread, dof, agreement._fields())
    return with_match(study, match)


def _checked(measured: Any, errors: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Both as arrays with an entry for each of `n` measurements."""
    measured = np.array(measured, float, ndmin=1)
    errors = np.array(errors, float, ndmin=1)
    if measured.shape != (n,) or not np.isfinite(measured).all():
        message = (
            f"The values have {n} columns, so give {n} finite measurements; got {measured.size}."
        )
        raise InputError(message, argument="measured")
    if errors.shape not in ((1,), (n,)) or not np.all((errors > 0) & (errors < np.inf)):
        message = "Give one positive error for each measurement, or one for all."
        raise InputError(message, argument="errors")
    return measured, errors * np.ones(n)


def _effective_share(ensemble: Ensemble, pi: np.ndarray) -> float:
    """Kish's effective number of frames with the populations `pi`, as a share of that before."""
    squares = np.bincount(ensemble.rows + 1, ensemble.weights**2, len(pi) + 1)[1:]
    return min(float(squares.sum() / (squares @ (pi / ensemble.chain.pi) ** 2)), 1)

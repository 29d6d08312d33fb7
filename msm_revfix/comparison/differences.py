"""How each system differs from the first: in its free energies, its rates and its features."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.special import logit

from msm_revfix.comparison.common_macrostates import Labels
from msm_revfix.core.parallel import one_thread
from msm_revfix.kinetics.bootstrap.measuring import Quantities, measure
from msm_revfix.kinetics.bootstrap.quantities import PassageTimes
from msm_revfix.kinetics.bootstrap.resampling import Estimate, mapped
from msm_revfix.kinetics.maps import in_equilibrium
from msm_revfix.kinetics.partition import Partition
from msm_revfix.kinetics.section import Context
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.study.study import Study

# Where no event is seen, at most so many are expected, with 95% confidence: the rule of three.
_UNSEEN_EVENTS = 3
# The features that are listed for each system, few enough to take in at a glance.
_MOST_FEATURES = 10


def free_energy_changes(studies: dict[str, Study], sets: Labels) -> dict[str, Estimate]:
    """Each macrostate's free energy over the first one's in kT, less that in the reference."""
    slowest = max(map(_slowest_time, studies.values()))
    energies = {name: _energies(study._context, sets, slowest) for name, study in studies.items()}
    reference = next(iter(energies.values()))
    return {name: _difference(own, reference) for name, own in energies.items()}


def rate_ratios(studies: dict[str, Study], cores: Labels) -> dict[str, Estimate]:
    """The rates between the cores of the macrostates, over those of the reference."""
    log_times = {name: _log_passage_times(study._context, cores) for name, study in studies.items()}
    reference = next(iter(log_times.values()))
    return {name: mapped(np.exp, _difference(reference, own)) for name, own in log_times.items()}


def _slowest_time(study: Study) -> float:
    gap = max(1 - study.model.eigenvalues(2)[-1].real, 1e-15)
    return study.model.lagtime * study._context.data.frame_time / gap


@np.errstate(divide="ignore", invalid="ignore")
def _energies(context: Context, sets: Labels, slowest: float) -> Estimate:
    """The free energy of each macrostate over that of the first, in kT.

    One that the runs never enter has at most the population of a few visits, each as long as the
    `slowest` timescale of any system. Its value is then NaN, and its interval is open on one side.
    """
    found = context.estimates["set_populations"]
    own = _log_ratios(context, found)
    is_unseen = [not np.isin(labels, context.frames.labels).any() for labels in sets]
    duration = len(context.frames) * context.data.frame_time
    most = np.where(is_unseen, _UNSEEN_EVENTS * slowest / duration, np.inf)
    limits = np.where(found.value > 0, found.value, most)
    is_known = np.isfinite(own.value)
    value = np.where(is_known, own.value, np.nan)
    # Where neither population is known the bound is NaN, which `fmax` and `fmin` make infinite.
    low = np.where(is_known, own.low, np.fmax(np.log(found.value[0] / limits), -np.inf))
    high = np.where(is_known, own.high, np.fmin(np.log(limits[0] / found.value), np.inf))
    value[0] = low[0] = high[0] = 0
    return Estimate(value, low, high, own.samples)


def _log_ratios(context: Context, populations: Estimate) -> Estimate:
    """The logarithm of the first population over each, with an interval."""
    value, samples = (np.log(p[..., :1] / p) for p in (populations.value, populations.samples))
    resampling = context.options.resampling
    found = resampling.estimate(value, samples, resampling.blocks(context.frames, context.lag))
    # With few events, the resamples are narrower than the populations' own intervals.
    down, up = (
        np.abs(logit(np.clip(end, 0, 1)) - logit(populations.value))
        for end in (populations.low, populations.high)
    )
    return found.stretched(value - np.fmin(up, down[0]), value + np.fmin(down, up[0]))


def _log_passage_times(context: Context, cores: Labels) -> Estimate:
    """The logarithms of the mean first-passage times between the cores.

    Between whole macrostates, which touch, they would depend on the states at the edge.
    """
    n = len(cores)
    if context.lacks_time_order:
        return Estimate.bare(np.full((n, n), np.nan))
    owners = np.repeat(np.arange(n), list(map(len, cores)))
    wanted: Quantities = {"times": PassageTimes(Partition([""] * n, np.concatenate(cores), owners))}
    with one_thread():
        found = measure(context.fit, wanted, context.options.resampling).finished(context.workers)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = mapped(np.log, found.estimates["times"].scaled(context.data.frame_time))
    return replace(logs, value=np.where(np.isfinite(logs.value), logs.value, np.nan))


def _difference(a: Estimate, b: Estimate) -> Estimate:
    """`a - b` for independent estimates, whose margins add in squares (Zou and Donner 2008)."""
    with np.errstate(invalid="ignore"):
        value = a.value - b.value
        n = min(len(a.samples), len(b.samples))
        samples = a.samples[:n] - b.samples[:n]
        if a is b:
            return Estimate(value, value, value, samples)
        low = value - np.hypot(a.value - a.low, b.high - b.value)
        high = value + np.hypot(a.high - a.value, b.value - b.low)
        # If either is only a bound, the difference is bounded by the ends of the two intervals.
        is_bound = np.isnan(value)
        low = np.where(is_bound, a.low - b.high, low)
        high = np.where(is_bound, a.high - b.low, high)
        return Estimate(value, low, high, samples)


def differing_features(study: Study, first: Study) -> dict[str, float]:
    """The features whose equilibrium means differ most from `first`'s, in standard deviations."""
    sample = study._context.data.sample
    first_sample = first._context.data.sample
    if study is first or sample is None or first_sample is None:
        return {}
    mean, variance = _moments(study, sample)
    first_mean, first_variance = _moments(first, first_sample)
    squares = (mean - first_mean) ** 2
    variances = (variance + first_variance) / 2
    # An angle has two columns, its sine and its cosine, which count together.
    sizes = {
        name: float(np.sqrt(squares[own].sum() / max(variances[own].sum(), 1e-300)))
        for name, own in first_sample.columns.items()
    }
    return dict(Counter(sizes).most_common(_MOST_FEATURES))


def _moments(study: Study, sample: FeatureSample) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each column of the sample, in the model's equilibrium."""
    values, _, weights = in_equilibrium(study._context.fit.chain(), sample.labels, sample.values)
    mean = np.average(values, 0, weights)
    return mean, np.average((values - mean) ** 2, 0, weights)

"""The list of sections, and the one fit and one resampling that they share."""

from dataclasses import replace
from functools import partial

from msm_revfix.chains.frames import Frames
from msm_revfix.dataset.dataset import Dataset
from msm_revfix.msm.estimation import assemble, count_for, fit_counts
from msm_revfix.msm.fit import KnownFits
from msm_revfix.runtime.compiled import timed
from msm_revfix.runtime.parallel import one_thread
from msm_revfix.sections import (
    binding,
    comparison,
    coverage,
    experiment,
    features,
    free_energy,
    method,
    molecule,
    pathways,
    prediction,
    reweighting,
    sampling,
    sets,
    states,
    structures,
    timeline,
    timescales,
)
from msm_revfix.sections.options import StudyOptions
from msm_revfix.sections.section import Context, Section
from msm_revfix.validation.measuring import Scan, Workers

# In the order of the verdict and of the printed text.
SECTIONS: list[type[Section]] = [
    binding.Binding,
    experiment.Experiment,
    method.Certificate,
    reweighting.Reweighting,
    comparison.AgainstMLE,
    states.States,
    timescales.Timescales,
    prediction.Prediction,
    sampling.Sampling,
    sets.Sets,
    pathways.Pathways,
    free_energy.FreeEnergy,
    features.TellingFeatures,
    structures.Structures,
    molecule.Molecule,
    timeline.Timeline,
    coverage.Coverage,
    method.Method,
]


def run_sections(
    data: Dataset,
    options: StudyOptions,
    frames: Frames,
    workers: Workers,
    known: KnownFits,
    warnings: list[str],
) -> Context:
    """Fit and analyse. The result is the same for any `n_jobs`, but for the run times."""
    settings, resampling = options.settings, options.resampling
    with one_thread():
        counts = count_for(frames, settings)
        fit, seconds = timed(partial(fit_counts, counts, settings, None, known))
        fit.chain()  # so that the model shares it
        model = assemble(fit, counts.full, counts.mode)
        context = Context(data, options, workers, frames, counts, fit, model, seconds, warnings)
        sections = context.sections = [context[k] for k in SECTIONS if context[k].applies()]
        wanted = {
            lag: {name: q for section in sections for name, q in section.quantities(lag).items()}
            for lag in context.lags
        }
    unchecked = replace(settings, check_kinetics=False)
    scan = Scan(frames, unchecked, resampling, workers, known)
    # The error bars of the other lags are only drawn, and are not worth a hundred refits each.
    elsewhere = "projected" * (resampling.method == "auto")
    context.scanned = scan.around(replace(fit, warnings=[]), wanted, elsewhere)
    for section in sections:
        section.finish(context.scanned.by_lag[context.lag].measured.estimates)
    return context

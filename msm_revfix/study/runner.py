"""The list of sections, and the one fit and one resampling that they share."""

from dataclasses import replace
from functools import partial

from msm_revfix.biased.section import BiasedChecks
from msm_revfix.binding import kinetics as binding
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.compiled import timed
from msm_revfix.core.parallel import one_thread
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.bootstrap.measuring import Scan, Workers
from msm_revfix.kinetics.options import StudyOptions
from msm_revfix.kinetics.section import Context, Section
from msm_revfix.kinetics.sections import (
    against_mle,
    chapman_kolmogorov,
    coverage,
    features,
    free_energy,
    macrostates,
    method,
    molecule,
    pathways,
    provenance,
    sampling,
    states,
    structures,
    timeline,
    timescales,
)
from msm_revfix.msm.estimation import assemble, count_for, fit_counts
from msm_revfix.msm.fit import KnownFits
from msm_revfix.observables import experiment

# Every analysis of a study, in the order of the verdict and of the printed text.
SECTIONS: list[type[Section]] = [
    binding.Binding,
    experiment.Experiment,
    method.Certificate,
    BiasedChecks,
    against_mle.AgainstMLE,
    states.States,
    timescales.Timescales,
    chapman_kolmogorov.Prediction,
    sampling.Sampling,
    macrostates.Macrostates,
    pathways.Pathways,
    free_energy.FreeEnergy,
    features.TellingFeatures,
    structures.Structures,
    molecule.Molecule,
    timeline.Timeline,
    coverage.Coverage,
    method.Method,
    provenance.Provenance,
]


def run_sections(
    data: DataRecord,
    options: StudyOptions,
    frames: Frames,
    workers: Workers,
    known: KnownFits,
    warnings: list[str],
) -> Context:
    """Fit the model and run each section that applies. Only the run times depend on the workers.

    `known` has the fits that were made to choose the lag, and `warnings` what that search found
    wrong with the data.
    """
    settings = options.settings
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
    scan = Scan(frames, settings, options.resampling, workers, known)
    # The model reports its own warnings, so the scan is not to repeat them.
    context.scanned = scan.around(replace(fit, warnings=[]), wanted)
    for section in sections:
        section.finish(context.scanned.by_lag[context.lag].measured.estimates)
    return context

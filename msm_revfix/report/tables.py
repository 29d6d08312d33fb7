"""The tables of the report, and its sentences on how the model was fitted."""

from typing import Any

import numpy as np

from msm_revfix.analysis.ligand import with_unbound_apart
from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.analysis.sets import MetastableSets
from msm_revfix.presentation.tables import Table, bracketed, listed, percent, rounded
from msm_revfix.presentation.units import FrameTime, suited
from msm_revfix.report.findings import Findings
from msm_revfix.runtime.messages import option
from msm_revfix.validation.measurements import Measurements

_MOST_RESIDUES = 6
_ERROR_BARS = {
    "projected": "resamples of the data, projected on the model's slow eigenvectors",
    "refit": "resamples of the data, each fitted anew",
}


def sets_table(findings: Findings, sets: MetastableSets) -> Table:
    header = ["set", "population", f"free energy ({findings.energies.unit})", "states"]
    rows = [
        [k, bracketed(percent, *population), f"{energy:.2f}", size, typical]
        if size
        else [k, "empty", "-", 0, "-"]
        for k, population, energy, size, typical in zip(
            range(len(sets)),
            findings.populations.T,
            findings.set_energies,
            sets.sizes,
            sets.typical_labels,
            strict=True,
        )
    ]
    return Table([*header, "typical state"], rows)


def contact_table(findings: Findings, sets: MetastableSets) -> Table:
    """The unbound state, and then the rest of each set in the order of its mean committor."""
    chain, ligand, binding, paths = (
        findings.chain,
        findings.ligand,
        findings.binding,
        findings.paths,
    )
    assert ligand is not None
    parts = with_unbound_apart(chain, sets, ligand.unbound_label)
    populations, bound = parts.sums(chain.pi), binding.bound if binding else np.empty(0)
    bound_shares = parts.means(np.isin(chain.labels, bound), chain.pi)
    is_binding = binding and paths and np.array_equal(paths.source, binding.unbound)
    progress = (
        parts.means(paths.committor, chain.pi) if paths and is_binding else np.nan * populations
    )
    rows = []
    for k in sorted(np.flatnonzero(populations), key=lambda k: (k < len(sets), progress[k])):
        share, touched = bound_shares[k], list(findings.contacts.get(parts.names[k], {}))
        role = "bound" if share > 0.5 else "partly bound" if share > 0 else "intermediate"
        residues = listed(touched, _MOST_RESIDUES) or "none for long"
        if k == len(sets):
            role, residues = "bulk", f"none within {ligand.unbound_distance:g} nm"
        committor = "-" if np.isnan(progress[k]) else f"{progress[k]:.2f}"
        known = role if binding else "-"
        rows.append((parts.names[k], known, percent(populations[k]), committor, residues))
    return Table(("set", "role", "population", "committor", "residues touched"), rows)


def passage_table(findings: Findings, sets: MetastableSets) -> Table:
    factor, unit = suited(sets.time_unit, sets.passage_times)
    header = [f"passage time ({unit})", *(f"to {name}" for name in sets.names)]
    times = findings.passage_times.transpose(1, 2, 0) * factor
    rows = [
        [f"from {name}", *(bracketed(rounded, *time) for time in row)]
        for name, row in zip(sets.names, times, strict=True)
    ]
    return Table(header, rows)


def rate_table(findings: Findings, sets: MetastableSets) -> Table:
    factor, unit = suited(sets.time_unit, sets.passage_times)
    header = [f"rate ({FrameTime(unit=unit).per})", *(f"to {name}" for name in sets.names)]
    pairs = zip(sets.names, sets.rates / factor, strict=True)
    return Table(header, [[f"from {name}", *map(rounded, row)] for name, row in pairs])


def transition_state_table(paths: TransitionPaths) -> Table:
    pairs = zip(paths.transition_states[:5], paths.transition_committors, strict=False)
    return Table(("state nearest q = 1/2", "q"), [(label, f"{q:.3f}") for label, q in pairs])


def features_table(findings: Findings, sets: MetastableSets) -> Table:
    header = ["feature", "separation", "best for sets", *(f"in {name}" for name in sets.names)]
    rows = [
        [
            findings.feature_title(feature),
            f"{feature.separation:.0%}",
            listed(feature.marks) or "-",
            *map(rounded, feature.means),
        ]
        for feature in findings.features
    ]
    return Table(header, rows)


def dropped_table(measured: Measurements) -> Table:
    model, tally = measured.model, measured.counts.raw
    kept, visited = model.state_symbols(), tally.labels[tally.visits > 0]
    in_sets = np.concatenate([count_model.state_symbols for count_model in model.count_models])
    others, loose = in_sets[len(kept) :], np.setdiff1d(visited, in_sets)
    groups = {
        "in the model": kept,
        f"in {model.n_connected_msms - 1} smaller sets": others,
        "in states never returned to": loose,
    }
    parts: list[tuple[str, Any, int]] = [
        (name, len(labels), tally.visits[tally.labels.searchsorted(labels)].sum())
        for name, labels in groups.items()
    ]
    parts.append(("unassigned (label -1)", "-", measured.n_frames - tally.visits.sum()))
    rows = [(*part, f"{part[2] / measured.n_frames:.2%}") for part in parts]
    dropped = np.sort(np.r_[others, loose])
    note = f"Labels outside the model: {listed(dropped, 20)}. See states.csv."
    note = note if len(dropped) else "No state was dropped."
    return Table(("frames", "states", "count", "share"), rows, [note])


def is_proven(measured: Measurements) -> bool:
    return measured.model.settings["objective"] != "likelihood"


def method_sentence(measured: Measurements, chose_weights: bool) -> str:
    """The objective, the weights and the delay."""
    weighted = measured.model.settings["weights"] == "counts"
    text = "the reversible maximum-likelihood chain"
    if is_proven(measured):
        text = f"the nearest reversible chain, {'with count weights' if weighted else 'unweighted'}"
        text += f" (chosen by {option('weights', 'auto')})" * chose_weights
    return f"The fit is {text}.{_delay_sentence(measured)}"


def _delay_sentence(measured: Measurements) -> str:
    chosen = measured.scan.delay == "auto" and not measured.on_barrier
    if (correction := measured.model.delay_correction) is None:
        return " The data chose no delay, as none changes the slowest timescale." * chosen
    start = (
        f" A delay of {measured.time.show(correction.delay)}{', chosen from the data,' * chosen}"
    )
    done, shift = correction.corrected, correction.population_shift
    if not done.any():
        return f"{start} corrected no process."
    numbers, factors = np.flatnonzero(done) + 1, [f"{f:.2f}" for f in correction.factors[done]]
    what = f"timescales of processes {listed(numbers)} by factors of"
    if len(numbers) == 1:
        what = f"timescale of process {numbers[0]} by a factor of"
    moved = f" It moved {percent(shift)} of the population." * (shift > 0)
    return f"{start} corrected the {what} {listed(factors)}.{moved}"


def error_bar_sentence(measured: Measurements) -> str:
    if measured.method is None:
        return f"No error bars were computed; ask for them with {option('n_samples')}."
    how = _ERROR_BARS[measured.method]
    return f"Intervals are 95%. At the model's lag they are from {measured.n_samples} {how}."


def corrections(measured: Measurements) -> list[dict[str, Any]]:
    """One record for each process that the delay correction examined."""
    if (found := measured.model.delay_correction) is None:
        return []
    times = (found.before * measured.time.value, found.after * measured.time.value)
    keys = ("before", "after", "corrected", "factor", "reason")
    columns = (*times, found.corrected, found.factors, found.reasons)
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]


def corrections_table(measured: Measurements) -> Table:
    records = list(enumerate(corrections(measured), 1))
    factor, unit = suited(measured.time.unit, [record["after"] for _, record in records])
    rows = [
        (
            k,
            rounded(r["before"] * factor),
            rounded(r["after"] * factor),
            f"{r['factor']:.2f}" if r["corrected"] else "-",
        )
        for k, r in records
    ]
    notes = [f"Process {k} was not corrected: {r['reason']}." for k, r in records if r["reason"]]
    return Table(("process", f"before ({unit})", f"after ({unit})", "factor"), rows, notes)


def certificate_table(measured: Measurements) -> Table:
    result, settings = measured.model.solver_results[0], measured.model.settings
    bound = "proven distance to the exact optimum, at most"
    rows = [
        ("objective", settings["objective"]),
        ("weights", settings["weights"] or "none"),
        ("solver", settings["solver"] if is_proven(measured) else "newton"),
        ("converged", result.converged),
        ("steps", result.n_iter),
        (
            bound if is_proven(measured) else "estimated distance to the exact MLE",
            result.error_bound,
        ),
        ("relative distance from the counts' matrix", result.relative_distance),
        ("detailed-balance residual", result.detailed_balance_residual),
        ("stationarity residual", result.stationarity_residual),
        ("row-sum residual", result.stochasticity_residual),
    ]
    return Table(("largest set", "value"), rows)


def certificate_sentence(measured: Measurements) -> str:
    text = "The duality gap bounds how far the matrix can be from the exact optimum."
    if not is_proven(measured):
        text = (
            "The distance to the exact MLE is an estimate and not a proof: it is twice the size, "
            "in the Frobenius norm, of the last Newton step. The duality gap does not apply."
        )
    if measured.model.delay_correction is None:
        return text
    return (
        f"{text} That figure is for the chain before the delay correction, which moves the matrix "
        "away from the optimum on purpose. The distance from the counts' matrix and the residuals "
        "are for the matrix returned."
    )

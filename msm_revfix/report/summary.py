"""A study as the command prints it, as its JSON, and as the rows of `states.csv`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from msm_revfix.presentation.tables import several
from msm_revfix.report import tables
from msm_revfix.report.findings import WIDTH, Findings, wrapped

_MATRICES = ("transition_matrix", "stationary_distribution")


def summary_text(findings: Findings) -> str:
    measured, sets, paths = findings.measured, findings.measured.sets, findings.paths
    parts = [
        f"{several(measured.model.n_states, 'state')} from {measured.n_frames:,} frames, at a lag "
        f"of {measured.time.show(measured.model.lagtime)}",
    ]
    if (binding := findings.binding) is not None:
        table = binding._table()
        parts.append(str(replace(table, notes=list(map(wrapped, table.notes)))))
    if findings.contacts and sets is not None:
        parts.append(str(tables.contact_table(findings, sets)))
    parts.append(str(measured.comparison))
    if sets is not None and len(sets) > 1:
        parts.append(str(tables.sets_table(findings, sets)))
        passages = str(tables.passage_table(findings, sets))
        fits = np.isfinite(sets.passage_times).any() and passages.index("\n") <= WIDTH
        parts += [passages] * bool(fits)
    parts += [] if paths is None else [str(replace(paths, notes=[], counted=None))]
    about = [tables.method_sentence(measured, findings.chose_weights), *measured.notes]
    if measured.model.delay_correction is not None or not tables.is_proven(measured):
        about.append(tables.certificate_sentence(measured))
    parts += [
        "\n".join(map(wrapped, texts)) for texts in (findings.mechanism_notes, about) if texts
    ]
    return "\n\n".join([*parts, str(findings.verdict)])


def summary_values(findings: Findings) -> dict[str, Any]:
    return _overview(findings) | _method(findings) | _mechanism(findings)


def _overview(findings: Findings) -> dict[str, Any]:
    measured, origin = findings.measured, findings.origin
    model, scan, row = measured.model, measured.scan, measured.at_lag
    known = slice(model.n_states - 1)
    fits = {"nearest": measured.comparison.nearest, "mle": measured.comparison.mle}
    return {
        "verdict": findings.verdict.level,
        "checks": list(map(asdict, findings.verdict.checks)),
        "n_frames": measured.n_frames,
        "n_states": model.n_states,
        "n_connected_sets": model.n_connected_msms,
        "dropped_share": measured.dropped_share,
        "lag": model.lagtime,
        "time_unit": measured.time.unit,
        "timescales": scan.timescales[row, known],
        "timescales_low": scan.low[row, known],
        "timescales_high": scan.high[row, known],
        "populations": model.populations(),
        "stationary_distribution_from": origin.biased,
        "mle_cut_off": measured.comparison.mle_cut_off,
        "comparison": {
            name: {key: value for key, value in vars(fit).items() if key not in _MATRICES}
            for name, fit in fits.items()
        },
        "notes": origin.warnings + origin.notes + measured.notes + findings.mechanism_notes,
    }


def _method(findings: Findings) -> dict[str, Any]:
    measured, model = findings.measured, findings.measured.model
    settings, result, record = model.settings, model.solver_results[0], model.delay_correction
    return {
        "objective": settings["objective"],
        "weights": settings["weights"] or "none",
        "delay": settings["delay"],
        "delay_correction": tables.corrections(measured),
        "population_shift": record.population_shift if record else 0.0,
        "converged": result.converged,
        "error_bound": result.error_bound,
        "error_bound_is_proven": tables.is_proven(measured),
        "distance": result.distance,
        "error_bars": measured.method,
    }


def _mechanism(findings: Findings) -> dict[str, Any]:
    sets, paths = findings.measured.sets, findings.paths
    found: dict[str, Any] = {"set_labels": [] if sets is None else list(sets)}
    estimates = {"set_populations": findings.populations, "passage_times": findings.passage_times}
    for key, values in estimates.items():
        found |= dict(zip((key, f"{key}_low", f"{key}_high"), values, strict=True))
    features = [
        {
            "name": findings.feature_title(feature),
            "separation": feature.separation,
            "best_for_sets": feature.marks,
            "set_means": feature.means,
        }
        for feature in findings.features
    ]
    return found | {
        "set_free_energies": findings.set_energies,
        "energy_unit": findings.energies.unit,
        "rates": [] if sets is None else sets.rates,
        "binding": findings.binding and findings.binding.to_dict(),
        "paths": None if paths is None else paths.to_dict(),
        "telling_features": features,
    }


def state_columns(findings: Findings) -> dict[str, Any]:
    """Every visited state. Populations exist only within the largest set."""
    measured, energies = findings.measured, findings.energies
    tally = measured.counts.raw
    labels, visits = tally.labels[tally.visits > 0], tally.visits[tally.visits > 0]
    rows, nothing = findings.chain.rows_of(labels), np.full(len(labels), None)
    connected = nothing.copy()
    for k, count_model in enumerate(measured.model.count_models):
        connected[np.searchsorted(labels, count_model.state_symbols)] = k

    def by_label(by_row: np.ndarray | None) -> np.ndarray:
        return np.where(rows < 0, nothing, nothing if by_row is None else by_row[rows])

    return {
        "label": labels,
        "population": by_label(energies.populations),
        f"free_energy_{energies.unit.replace('/', '_per_')}": by_label(energies.values),
        "connected_set": connected,
        "metastable_set": by_label(None if measured.sets is None else measured.sets.assignment),
        "frames": visits,
    }

"""The report's tables."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.analysis.sets import MetastableSets
from msm_revfix.presentation.tables import Table, listed, percent, rounded
from msm_revfix.report.findings import Findings
from msm_revfix.validation.study import Study


def sets_table(findings: Findings, sets: MetastableSets) -> Table:
    header = ["set", "population", f"free energy ({findings.energies.unit})", "states"]
    rows = [
        [k, _bracketed(percent, *population), f"{energy:.2f}", size, typical]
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


def passage_table(findings: Findings, sets: MetastableSets) -> Table:
    header = [f"passage time ({sets.time_unit})", *(f"to {name}" for name in sets.names)]
    times = findings.passage_times.transpose(1, 2, 0)
    rows = [
        [f"from {name}", *(_bracketed(rounded, *time) for time in row)]
        for name, row in zip(sets.names, times, strict=True)
    ]
    return Table(header, rows)


def rate_table(findings: Findings, sets: MetastableSets) -> Table:
    header = [f"rate ({findings.study.time.per})", *(f"to {name}" for name in sets.names)]
    pairs = zip(sets.names, sets.rates, strict=True)
    return Table(header, [[f"from {name}", *map(rounded, row)] for name, row in pairs])


def _bracketed(show: Callable[[float], str], value: float, low: float, high: float) -> str:
    return show(value) if np.isnan(low) else f"{show(value)} [{show(low)}, {show(high)}]"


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


def dropped_table(study: Study) -> Table:
    model, tally = study.model, study.counts.raw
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
    parts.append(("unassigned (label -1)", "-", study.n_frames - tally.visits.sum()))
    rows = [(*part, f"{part[2] / study.n_frames:.2%}") for part in parts]
    dropped = np.sort(np.r_[others, loose])
    note = f"Labels outside the model: {listed(dropped, 20)}. See states.csv."
    note = note if len(dropped) else "No state was dropped."
    return Table(("frames", "states", "count", "share"), rows, [note])

"""`states.csv`: written by `fit`, and read by `paths` for its metastable sets."""

import csv
from pathlib import Path

import numpy as np

from msm_revfix.analysis.chain import Chain
from msm_revfix.analysis.partition import Partition, numbered
from msm_revfix.report.figures import Columns
from msm_revfix.report.findings import Findings

_MOST_SETS = 100


def state_columns(findings: Findings) -> Columns:
    """Every visited state. Populations exist only within the largest set."""
    study, energies = findings.study, findings.energies
    tally = study.counts.raw
    labels, visits = tally.labels[tally.visits > 0], tally.visits[tally.visits > 0]
    rows, nothing = findings.chain.rows_of(labels), np.full(len(labels), None)
    connected = nothing.copy()
    for k, count_model in enumerate(study.model.count_models):
        connected[np.searchsorted(labels, count_model.state_symbols)] = k

    def by_label(by_row: np.ndarray | None) -> np.ndarray:
        return np.where(rows < 0, nothing, nothing if by_row is None else by_row[rows])

    return {
        "label": labels,
        "population": by_label(energies.populations),
        f"free_energy_{energies.unit.replace('/', '_per_')}": by_label(energies.values),
        "connected_set": connected,
        "metastable_set": by_label(None if study.sets is None else study.sets.assignment),
        "frames": visits,
    }


def read_sets(path: Path, chain: Chain, n_sets: int) -> Partition | None:
    """The sets of the model's states, which number at least `n_sets`; None if it has none."""
    try:
        pairs = np.array(_labels_and_sets(path), dtype=np.int64).reshape(-1, 2)
    except (KeyError, ValueError, TypeError, OverflowError, csv.Error):
        raise ValueError(
            f"{path} must have whole numbers in its columns label and metastable_set, as fit "
            "wrote it. Restore it, or fit again."
        ) from None
    if not len(pairs):
        return None
    rows, numbers = chain.rows_of(pairs[:, 0]), pairs[:, 1]
    whole = np.array_equal(np.sort(rows), np.arange(len(chain.pi)))
    if not whole or numbers.min() < 0 or numbers.max() >= _MOST_SETS:
        raise ValueError(f"The sets in {path} are not those of the model beside it. Fit again.")
    return numbered(chain, numbers[np.argsort(rows)], max(n_sets, numbers.max() + 1))


def _labels_and_sets(path: Path) -> list[tuple[int, int]]:
    lines = path.read_text("utf-8-sig").splitlines() or [""]
    rows = csv.DictReader(lines, delimiter=max(",;\t", key=lines[0].count))
    return [(int(r["label"]), int(r["metastable_set"])) for r in rows if r["metastable_set"]]

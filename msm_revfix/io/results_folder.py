"""The folder of results: written whole or not at all, never over a file that is not ours."""

import csv
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.analysis.partition import Partition, numbered
from msm_revfix.msm.chain import Chain
from msm_revfix.runtime.messages import InputError, option

_FIGURES = (
    r"free-energy|sets|states|eigenvector-\d|committor|network|pathways|populations|passage-times"
    "|features|timescales|chapman-kolmogorov"
)
OF_FIT = re.compile(
    r"model\.npz|states\.csv|report\.html|dtrajs\.npz|structures\.csv|samples\.csv"
    r"|msm-revfix-dataset\.npz"
    rf"|set-\d+(-samples)?\.(pdb|cif)|figures/({_FIGURES})\.(svg|csv)"
)
OF_PATHS = re.compile(r"pathways\.(svg|csv)|committor\.csv")
DATASET = "msm-revfix-dataset.npz"
_MOST_SETS = 100
Inputs = Iterable[Any]


def earlier_results(folder: Path, ours: re.Pattern[str] = OF_FIT) -> list[Path]:
    return [path for path in _files(folder) if ours.fullmatch(path.relative_to(folder).as_posix())]


def _files(folder: Path) -> list[Path]:
    figures = folder / "figures"
    found = [sorted(part.iterdir()) for part in (folder, figures) if part.is_dir()]
    return [path for paths in found for path in paths if path != figures]


def check_folder(
    folder: Path, overwrite: bool, inputs: Inputs = (), ours: re.Pattern[str] = OF_FIT
) -> list[Path]:
    """The earlier results that may go, if the folder can be written at all."""
    require_writable(folder)
    if ours is OF_FIT:
        require_writable(folder / "figures")
    read = {Path(name).resolve() for name in inputs if name}
    earlier = [path for path in earlier_results(folder, ours) if path.resolve() not in read]
    if earlier and not overwrite:
        raise _exists(earlier[0])
    return earlier


def check_file(path: Path, overwrite: bool) -> None:
    require_writable(path.parent)
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)


def _exists(path: Path) -> InputError:
    advice = (
        f"Pass {option('overwrite', True)} to replace it, or choose another {option('folder')}."
    )
    return InputError(f"{path} exists. {advice}", file=str(path))


def require_writable(folder: Path) -> None:
    existing = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        message = f"Cannot write into {existing}: it is a file, or read-only."
        raise InputError(f"{message} Change {option('folder')}.", file=str(existing))


@contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """A hidden folder to write into. If that fails, a new `folder` goes too."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".part-", dir=folder) as name:
            yield Path(name)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def publish(draft: Path, folder: Path, earlier: list[Path]) -> list[str]:
    """Move the draft's files into the folder, in place of the `earlier` results."""
    moves = {path: folder / path.relative_to(draft) for path in _files(draft)}
    for target in moves.values():
        if target.exists() and target not in earlier:
            message = f"{target} is one of the inputs. Choose another {option('folder')}."
            raise InputError(message, file=str(target))
    for path, target in moves.items():
        target.parent.mkdir(exist_ok=True)
        os.replace(path, target)
    for stale in set(earlier) - set(moves.values()):
        stale.unlink()
    return list(map(str, moves.values()))


def read_sets(path: Path, chain: Chain, n_sets: int) -> Partition | None:
    """From `states.csv`: the sets, which number at least `n_sets`; None if it has none."""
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

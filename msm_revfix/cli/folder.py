"""Writing a folder of results whole or not at all, and never over a file that is not ours."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_FIGURES = (
    r"free-energy|sets|states|eigenvector-\d|committor|network|pathways|populations|passage-times"
    "|features|timescales|chapman-kolmogorov"
)
OF_FIT = re.compile(
    r"model\.npz|states\.csv|report\.html|dtrajs\.npz|structures\.csv|samples\.csv"
    rf"|set-\d+(-samples)?\.pdb|figures/({_FIGURES})\.(svg|csv)"
)
Inputs = Iterable[str | None]


def earlier_results(folder: Path, ours: re.Pattern[str] = OF_FIT) -> list[Path]:
    return [path for path in _files(folder) if ours.fullmatch(path.relative_to(folder).as_posix())]


def _files(folder: Path) -> list[Path]:
    figures = folder / "figures"
    found = [sorted(part.iterdir()) for part in (folder, figures) if part.is_dir()]
    return [path for paths in found for path in paths if path != figures]


def check_folder(
    folder: Path, force: bool, inputs: Inputs = (), ours: re.Pattern[str] = OF_FIT
) -> list[Path]:
    """The earlier results that may go, if the folder can be written at all."""
    require_writable(folder)
    if ours is OF_FIT:
        require_writable(folder / "figures")
    read = {Path(name).resolve() for name in inputs if name}
    earlier = [path for path in earlier_results(folder, ours) if path.resolve() not in read]
    if earlier and not force:
        raise ValueError(
            f"{earlier[0]} exists. Pass --force to replace it, or choose another --out."
        )
    return earlier


def require_writable(folder: Path) -> None:
    existing = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write into {existing}: it is a file, or read-only. Change --out.")


def check_file(path: str, force: bool) -> None:
    require_writable(Path(path).parent)
    if os.path.lexists(path) and not force:
        raise ValueError(f"{path} exists. Pass --force to replace it, or choose another --out.")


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
            raise ValueError(f"{target} is one of the inputs. Choose another --out.")
    for path, target in moves.items():
        target.parent.mkdir(exist_ok=True)
        os.replace(path, target)
    for stale in set(earlier) - set(moves.values()):
        stale.unlink()
    return list(map(str, moves.values()))

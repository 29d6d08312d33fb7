"""The folder of results, which is written whole or not at all.

Files are first written into a hidden draft folder, and then moved into place together. A manifest
lists them, so that a later overwrite removes only what this program wrote.
"""

import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from msm_revfix.core.messages import InputError, option

# The file of a results folder that holds its dataset, and the one that lists all its files.
DATASET = "msm-revfix-dataset.npz"
MANIFEST = "msm-revfix-files.txt"
# The files that were written by the releases before the manifest. No name is ever added here.
_WITHOUT_MANIFEST = re.compile(
    r"(model|dtrajs|msm-revfix-dataset)\.npz|(states|structures|samples)\.csv|report\.html"
    r"|set-\d+(-samples)?\.(pdb|cif)|figures/(free-energy|sets|states|eigenvector-\d|committor"
    r"|network|pathways|populations|passage-times|features|timescales|chapman-kolmogorov)"
    r"\.(svg|csv)"
)
# The signals that ask a process to stop. Windows has no SIGHUP.
_STOPS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
# The paths of the input files, which must never be replaced. An entry may be None.
Inputs = Iterable[Any]


def _files(folder: Path) -> dict[str, Path]:
    """The files of a results folder, by their names in a manifest.

    Only these are ever removed, whatever else a manifest may list.
    """
    found = (path for part in ("*", "figures/*") for path in sorted(folder.glob(part)))
    return {path.relative_to(folder).as_posix(): path for path in found if not path.is_dir()}


def check_folder(folder: Path, overwrite: bool, inputs: Inputs = ()) -> list[Path]:
    """Check that results may be written into `folder`, and return the earlier ones there."""
    _require_writable(folder / "figures")
    _require_writable(folder)
    files = _files(folder)
    if MANIFEST in files:
        ours = {MANIFEST, *files[MANIFEST].read_text("utf-8", "replace").splitlines()}
    else:
        ours = set(filter(_WITHOUT_MANIFEST.fullmatch, files))
    read = {Path(name).resolve() for name in inputs if name}
    earlier = [path for name, path in files.items() if name in ours and path.resolve() not in read]
    if earlier and not overwrite:
        raise _exists(earlier[0])
    return earlier


def check_file(path: Path, overwrite: bool) -> None:
    """Check that a file may be written at `path`."""
    _require_writable(path.parent)
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)


def _exists(path: Path) -> InputError:
    return InputError(
        f"{path} exists. Pass {option('overwrite', True)} to replace it, or choose another "
        f"{option('folder')}.",
        file=str(path),
    )


def _require_writable(folder: Path) -> None:
    """Check that `folder` can be written, or else made in its nearest existing parent."""
    existing = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot write into {existing}: it is a file, or read-only. Change {option('folder')}.",
            file=str(existing),
        )


@contextmanager
def results_draft(
    folder: Path, overwrite: bool, inputs: Inputs
) -> Iterator[tuple[Path, list[str]]]:
    """A `draft_of_files` that replaces the folder's earlier results, and gets a manifest."""
    inputs = list(inputs)
    earlier = check_folder(folder, overwrite, inputs)
    with draft_of_files(folder, overwrite, inputs, earlier) as (draft, written):
        yield draft, written
        write_manifest(draft)


def write_manifest(draft: Path) -> None:
    """Add to a finished draft the file that lists all the others."""
    (draft / MANIFEST).write_text("".join(f"{name}\n" for name in _files(draft)), "utf-8")


@contextmanager
def draft_of_files(
    folder: Path, overwrite: bool, inputs: Inputs, earlier: Iterable[Path] = ()
) -> Iterator[tuple[Path, list[str]]]:
    """Give a hidden folder to write into, and a list that gets the files' final names at the end.

    When the block ends, all those files enter `folder` and the `earlier` files leave it. After an
    error nothing has changed, and a `folder` that was made for the purpose is removed again.
    """
    _require_writable(folder)
    written: list[str] = []
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(
            prefix=".part-", dir=folder, ignore_cleanup_errors=True
        ) as name:
            draft = Path(name)
            yield draft, written
            moves = _checked_moves(draft, folder, overwrite, inputs)
            _publish(folder, moves, list(earlier))
            written += map(str, moves.values())
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def write_files(
    folder: Path, files: dict[str, bytes], overwrite: bool, inputs: Inputs = ()
) -> list[str]:
    """Write all the `files` into `folder`, or none of them, and return their paths."""
    with draft_of_files(folder, overwrite, inputs) as (draft, _):
        fill(draft, files)
    return [str(folder / name) for name in files]


def fill(draft: Path, files: dict[str, bytes]) -> None:
    """Write the `files`, given by name and content, into a draft."""
    for name, content in files.items():
        (draft / name).parent.mkdir(exist_ok=True)
        (draft / name).write_bytes(content)


def _checked_moves(draft: Path, folder: Path, overwrite: bool, inputs: Inputs) -> dict[Path, Path]:
    """Map each file of the draft to its place in `folder`, and check that it may go there."""
    files = sorted(filter(Path.is_file, draft.rglob("*")), key=lambda path: (len(path.parts), path))
    moves = {path: folder / path.relative_to(draft) for path in files}
    read = {Path(name).resolve() for name in inputs if name}
    for target in moves.values():
        if target.resolve() in read or target.is_dir():
            fault = "a folder" if target.is_dir() else "one of the inputs"
            raise InputError(
                f"{target} is {fault}. Choose another {option('folder')}.", file=str(target)
            )
        check_file(target, overwrite)
    return moves


def _publish(folder: Path, moves: dict[Path, Path], earlier: list[Path]) -> None:
    """Move the new files in, and the `earlier` ones out. If a move fails, all are undone."""
    with _undisturbed():
        for target in moves.values():
            target.parent.mkdir(parents=True, exist_ok=True)
        aside = Path(tempfile.mkdtemp(prefix=".old-", dir=folder))
        old = dict.fromkeys(filter(os.path.lexists, [*earlier, *moves.values()]))
        moves_aside = [(path, aside / str(k)) for k, path in enumerate(old)]
        done = []
        try:
            for move in [*moves_aside, *moves.items()]:
                os.replace(*move)
                done.append(move)
        except BaseException:
            for source, target in reversed(done):
                os.replace(target, source)
            aside.rmdir()
            raise
        # On a network drive, a file that a viewer still has open cannot go yet.
        shutil.rmtree(aside, ignore_errors=True)
        subfolders = {p for path in earlier for p in path.parents if folder in p.parents}
        for subfolder in sorted(subfolders, reverse=True):
            with suppress(OSError):  # It stays if anything is left in it.
                subfolder.rmdir()


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Hold back Ctrl-C, or a scheduler's request to stop, until the block has ended."""
    caught = []
    handlers = {}
    # Only the main thread may set a handler, and one that Python did not set cannot be restored.
    if threading.current_thread() is threading.main_thread():
        for number in _STOPS:
            handler = signal.getsignal(number)
            if handler is not None:
                handlers[number] = handler
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: caught.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])

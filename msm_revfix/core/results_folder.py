"""The folder of results: written whole or not at all, never over a file that is not ours."""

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

DATASET, MANIFEST = "msm-revfix-dataset.npz", "msm-revfix-files.txt"
# All that the releases without a manifest wrote. No name is ever added here.
_WITHOUT_MANIFEST = re.compile(
    r"(model|dtrajs|msm-revfix-dataset)\.npz|(states|structures|samples)\.csv|report\.html"
    r"|set-\d+(-samples)?\.(pdb|cif)|figures/(free-energy|sets|states|eigenvector-\d|committor"
    r"|network|pathways|populations|passage-times|features|timescales|chapman-kolmogorov)"
    r"\.(svg|csv)"
)
_STOPS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
Inputs = Iterable[Any]


def _files(folder: Path) -> dict[str, Path]:
    """By their names in a manifest. Only these are ever removed, whatever one lists."""
    found = (path for part in ("*", "figures/*") for path in sorted(folder.glob(part)))
    return {path.relative_to(folder).as_posix(): path for path in found if not path.is_dir()}


def check_folder(folder: Path, overwrite: bool, inputs: Inputs = ()) -> list[Path]:
    """The earlier results that may go, if the folder can be written at all."""
    require_writable(folder / "figures")
    require_writable(folder)
    files = _files(folder)
    ours = set(filter(_WITHOUT_MANIFEST.fullmatch, files))
    if MANIFEST in files:
        ours = {MANIFEST, *files[MANIFEST].read_text("utf-8", "replace").splitlines()}
    read = {Path(name).resolve() for name in inputs if name}
    earlier = [path for name, path in files.items() if name in ours and path.resolve() not in read]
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
def results_draft(
    folder: Path, overwrite: bool, inputs: Inputs
) -> Iterator[tuple[Path, list[str]]]:
    """A draft to write into, whose files then replace the earlier results, and a list for them."""
    inputs = list(inputs)
    earlier = check_folder(folder, overwrite, inputs)
    with draft_of_files(folder, overwrite, inputs, earlier) as (draft, written):
        yield draft, written
        write_manifest(draft)


def write_manifest(draft: Path) -> None:
    (draft / MANIFEST).write_text("".join(f"{name}\n" for name in _files(draft)), "utf-8")


@contextmanager
def draft_of_files(
    folder: Path, overwrite: bool, inputs: Inputs = (), earlier: Iterable[Path] = ()
) -> Iterator[tuple[Path, list[str]]]:
    """A draft to write into, and a list for the names of its files.

    At the end all of those enter `folder` and the `earlier` files leave it, or nothing changes.
    """
    require_writable(folder)
    written = list[str]()
    with _draft_in(folder) as draft:
        yield draft, written
        written += _publish(draft, folder, overwrite, inputs, list(earlier))


def write_files(
    folder: Path, files: dict[str, bytes], overwrite: bool, inputs: Inputs = ()
) -> list[str]:
    """All of them, or none."""
    with draft_of_files(folder, overwrite, inputs) as (draft, _):
        fill(draft, files)
    return [str(folder / name) for name in files]


def fill(draft: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        (draft / name).parent.mkdir(exist_ok=True)
        (draft / name).write_bytes(content)


@contextmanager
def _draft_in(folder: Path) -> Iterator[Path]:
    """A hidden folder to write into. If that fails, a new `folder` goes too."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(
            prefix=".part-", dir=folder, ignore_cleanup_errors=True
        ) as name:
            yield Path(name)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _publish(
    draft: Path, folder: Path, overwrite: bool, inputs: Inputs, earlier: list[Path]
) -> list[str]:
    """Move the draft's files in, and the `earlier` ones out. If a move fails, all are undone."""
    files = sorted(filter(Path.is_file, draft.rglob("*")), key=lambda path: (len(path.parts), path))
    moves = {path: folder / path.relative_to(draft) for path in files}
    read = {Path(name).resolve() for name in inputs if name}
    for target in moves.values():
        if target.resolve() in read or target.is_dir():
            fault = "a folder" if target.is_dir() else "one of the inputs"
            message = f"{target} is {fault}. Choose another {option('folder')}."
            raise InputError(message, file=str(target))
        check_file(target, overwrite)
    with _undisturbed():
        for target in moves.values():
            target.parent.mkdir(parents=True, exist_ok=True)
        aside, done = Path(tempfile.mkdtemp(prefix=".old-", dir=folder)), []
        old = dict.fromkeys(filter(os.path.lexists, [*earlier, *moves.values()]))
        try:
            for move in [*((path, aside / str(k)) for k, path in enumerate(old)), *moves.items()]:
                os.replace(*move)
                done.append(move)
        except BaseException:
            for source, target in reversed(done):
                os.replace(target, source)
            aside.rmdir()
            raise
        # On a network drive, a file that a viewer still has open cannot go yet.
        shutil.rmtree(aside, ignore_errors=True)
        for parent in sorted({p for path in earlier for p in path.parents if folder in p.parents})[
            ::-1
        ]:
            with suppress(OSError):
                parent.rmdir()  # only if nothing is left in it
    return list(map(str, moves.values()))


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Ctrl-C, or a scheduler's request to stop, takes effect when the block has ended."""
    is_main, caught = threading.current_thread() is threading.main_thread(), []
    handlers = {n: own for n in _STOPS if is_main and (own := signal.getsignal(n)) is not None}
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: caught.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in caught[:1]:
            signal.raise_signal(number)

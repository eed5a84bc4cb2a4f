"""Writing a result's files whole or not at all, into a folder that may hold other things.

Files are written in a hidden folder beside their final place. Renaming that folder commits them
all in one step, and they are then moved out one by one. A run killed before the rename leaves
the earlier result as it was; one killed after it leaves the new result, which `locate` finds
and the next writer finishes moving.
"""

import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxpop.support.errors import InputError

_WRITING = ".jaxpop-writing-"
_COMMITTED = ".jaxpop-committed"
_PROGRESS = ".jaxpop-progress-"


def locate(folder: Path, name: str) -> Path:
    """Where the latest committed file of that name is."""
    waiting = folder / _COMMITTED / name
    return waiting if waiting.exists() else folder / name


def progress_folder(folder: Path, job: str) -> Path:
    """Where a long job keeps its finished pieces until its result is written to `folder`."""
    return folder / f"{_PROGRESS}{job}"


def file_checksum(path: Path) -> str:
    """SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def require_room(folder: Path, names: Iterable[str], *, overwrite: bool) -> None:
    """Refuse, creating nothing, unless files with these names can be written to `folder`."""
    with explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, not a folder. Name a folder with --out.")
        present = [name for name in names if locate(folder, name).exists()]
        for name in present:
            if (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder. Move it, or choose another --out.")
        if present and not overwrite:
            raise InputError(
                f"{folder} already holds a result ({', '.join(present)}). Choose another folder "
                "with --out, or add --overwrite to replace it."
            )
        tempfile.TemporaryFile(dir=nearest).close()


@contextmanager
def writing(folder: Path) -> Iterator[Path]:
    """Yield an empty folder whose files go into `folder` only if the block ends without error."""
    created = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    staging = folder / f"{_WRITING}{uuid.uuid4().hex}"
    try:
        with explained(folder):
            _move_committed(folder)
            for abandoned in folder.glob(f"{_WRITING}*"):
                shutil.rmtree(abandoned, ignore_errors=True)
            staging.mkdir(parents=True)
            yield staging
            for path in staging.iterdir():
                _flush(path)
                _require_unlocked(folder / path.name)
            staging.rename(folder / _COMMITTED)
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise
    with explained(folder):
        try:
            _move_committed(folder)
        except KeyboardInterrupt:
            _move_committed(folder)
            raise


def _move_committed(folder: Path) -> None:
    committed = folder / _COMMITTED
    if committed.is_dir():
        for path in sorted(committed.iterdir()):
            path.replace(folder / path.name)
        committed.rmdir()


def _flush(path: Path) -> None:
    """Put the bytes on the disk, which is where a full network disk first says so."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _require_unlocked(path: Path) -> None:
    """Fail before the commit if a file cannot be replaced, as when Excel has it open."""
    if path.exists():
        path.open("rb+").close()


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn a failure to write into an `InputError` with its remedies."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Check that the disk has room, "
            "that you may write there and that no other program has the files open, or choose "
            "another folder with --out."
        ) from error

"""Writing a file so that a failure loses nothing."""

import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from udrl.errors import InputError

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

_PARTIAL = ".udrl-{}.partial"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete.

    As with `open`, a link is followed, an older file keeps its mode, and a read-only one is refused. What killed
    processes left half written in the folder is cleared, except on Windows.
    """
    check_writable(path)
    target = Path(os.path.realpath(path))
    partial = target.with_name(_PARTIAL.format(uuid.uuid4().hex))
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be replaced
            with open(path, "wb") as file:
                yield file
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        _clear_leftovers(target.parent)
        with ExitStack() as until_replaced:
            with partial.open("wb") as file:
                until_replaced.enter_context(_locked(partial))
                if target.exists():
                    shutil.copymode(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
    except OSError as error:
        raise _unwritable(path, error.strerror or str(error)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Whether it got the file's lock, which ends with the process. On Windows it never does."""
    with ExitStack() as held:
        has_lock = False
        if sys.platform != "win32":
            with suppress(OSError):
                fcntl.flock(held.enter_context(path.open("r+b")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                has_lock = True
        yield has_lock


def _clear_leftovers(folder: Path) -> None:
    for partial in folder.glob(_PARTIAL.format("*")):
        with suppress(OSError):
            if partial.stat().st_size:  # a writer locks it before the first byte
                with _locked(partial) as has_lock:
                    if has_lock:
                        partial.unlink()


def check_writable(path: PathLike) -> None:
    """Fail before long work, and not after it. Nothing is created."""
    try:
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise _unwritable(path, "it is a folder")
        if Path(path).exists() and not os.access(path, os.W_OK):
            raise _unwritable(path, "it is read-only")
        folder = next(parent for parent in target.parents if parent.exists())
        is_stream = Path(path).exists() and not Path(path).is_file()
    except OSError as error:
        raise _unwritable(path, error.strerror or str(error)) from error
    if not is_stream and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise _unwritable(path, f"{folder} is not a writable folder")


def _unwritable(path: PathLike, reason: str) -> InputError:
    return InputError(f"Cannot write {path}: {reason}. Choose another path.")

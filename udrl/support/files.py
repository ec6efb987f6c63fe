"""Atomic writes, and the archive that policies and models are saved in.

An archive is a zip of `manifest.json` and one `.npy` file per array. The manifest names the kind of
object and the version of its format. Reading one parses JSON and raw numbers, and never runs code.
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from udrl.errors import InputError

PathLike = str | os.PathLike[str]
_MANIFEST = "manifest.json"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}. Choose another path.") from error
    finally:
        if partial.exists():
            partial.unlink()


def check_writable(path: PathLike) -> None:
    """Fail before long work, and not after it. Nothing is created."""
    target = Path(path)
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write {target}: it is a folder, or {folder} is not a writable one. Choose another path."
        )


def write_archive(
    destination: PathLike | io.IOBase,
    kind: str,
    version: int,
    config: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        manifest = {"kind": kind, "format_version": version, "config": config}
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    if isinstance(destination, io.IOBase):
        destination.write(buffer.getvalue())
        return
    with atomic_write(destination) as file:
        file.write(buffer.getvalue())


def read_archive(source: Any, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The config and arrays of a file, or file object, of this kind and of at most this version."""
    try:
        with zipfile.ZipFile(source) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            saved_kind, saved_version = manifest["kind"], int(manifest["format_version"])
            config = dict(manifest["config"])
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}. Check the path.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is damaged or is not a {kind} saved by udrl ({error}). Give a file written by save()."
        ) from error
    if saved_kind != kind:
        raise InputError(f"{source} holds a {saved_kind}; give a file that holds a {kind}.")
    if saved_version > version:
        raise InputError(
            f"{source} has format version {saved_version}, and this udrl reads up to {version}. Upgrade udrl."
        )
    return config, arrays

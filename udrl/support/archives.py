"""The archive that policies and models are saved in.

An archive is a zip of `manifest.json` and one `.npy` file per array. The manifest names the kind of
object and the version of its format. Reading one parses JSON and raw numbers, and never runs code.
"""

import gzip
import io
import json
import math
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.support.files import PathLike, atomic_write
from udrl.support.validation import parse_value, whole_number

_MANIFEST = "manifest.json"
#: A few megabytes can unpack to more than a machine has. This variable of the environment lifts the limit.
_LIMIT_VARIABLE = "UDRL_MAX_ARCHIVE_BYTES"
_MOST_BYTES, _MOST_MANIFEST_BYTES = 2**30, 2**24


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
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1, default=_plain))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    if isinstance(destination, io.IOBase):
        destination.write(buffer.getvalue())
        return
    try:
        with atomic_write(destination) as file:
            file.write(buffer.getvalue())
    except InputError as error:
        if (rescued := _rescued(buffer.getvalue())) is None:
            raise
        raise InputError(f"{error} Nothing is lost: it was saved as {rescued}") from error


def read_archive(source: Any, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The config and arrays of a file, or file object, of this kind and of at most this version."""
    with _opened(source, f"a {kind} saved by udrl", "Give a file written by save().") as archive:
        if archive.getinfo(_MANIFEST).file_size > _MOST_MANIFEST_BYTES:
            raise ValueError("its manifest is too long")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["kind"] != kind:
            raise InputError(f"{source} holds a {manifest['kind']}; give a file that holds a {kind}.")
        _check_version(source, manifest["format_version"], version)
        return dict(manifest["config"]), _arrays(archive)


def read_npz(source: Any, version: int) -> dict[str, np.ndarray]:
    """The arrays of an .npz file. Its `format_version`, if it has one, must be at most this one."""
    with _opened(source, "an .npz file of plain arrays", "Save numeric arrays with np.savez.") as archive:
        arrays = _arrays(archive)
        _check_version(source, np.asarray(arrays.get("format_version", version)).item(), version)
        return arrays


def gunzipped(source: Any, content: bytes) -> bytes:
    """What gzip packed into these bytes, within the limit of an archive."""
    limit = _size_limit()
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Fetch it again.") from error
    if len(unpacked) > limit:
        raise InputError(
            f"{source} unpacks to over {limit:,} bytes. Unpack it yourself, or raise the limit in the environment "
            f"variable {_LIMIT_VARIABLE}."
        )
    return unpacked


def _rescued(contents: bytes) -> str | None:
    """An archive took long to make, so it is put among the system's temporary files. None if that fails too."""
    with suppress(OSError), ExitStack() as on_failure:
        handle, path = tempfile.mkstemp(".zip", "udrl-rescued-")
        on_failure.callback(os.unlink, path)
        with open(handle, "wb") as file:
            file.write(contents)
        on_failure.pop_all()
        return path
    return None


def _size_limit() -> int:
    return whole_number(_LIMIT_VARIABLE, parse_value(os.environ.get(_LIMIT_VARIABLE, str(_MOST_BYTES))))


def _check_version(source: Any, saved: Any, newest: int) -> None:
    if saved != int(saved) or saved < 1:
        raise ValueError(f"its format version is {saved!r}")
    if saved > newest:
        raise InputError(
            f"{source} has format version {saved}, and this udrl reads up to {newest}. Upgrade udrl."
        )


@contextmanager
def _opened(source: Any, expected: str, fix: str) -> Iterator[zipfile.ZipFile]:
    """Whatever goes wrong while it is read becomes an `InputError`."""
    limit = _size_limit()
    try:
        with zipfile.ZipFile(source) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > limit:
                raise InputError(
                    f"{source} unpacks to {size:,} bytes, above the limit of {limit:,}. If you trust it and have "
                    f"the memory, set the environment variable {_LIMIT_VARIABLE}={size}."
                )
            yield archive
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{source} does not fit in the memory that is left. Free some.") from error
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    except Exception as error:  # zipfile, its codecs, json and NumPy have some twenty kinds between them
        raise InputError(f"{source} is damaged or is not {expected} ({error}). {fix}") from error


def _arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return {member.filename.removesuffix(".npy"): _array(archive, member) for member in members}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """NumPy allocates whatever a header asks for, so the header is first held against the member's size."""
    npy = np.lib.format
    with archive.open(member) as file:
        is_short = npy.read_magic(file) == (1, 0)
        shape, _, dtype = npy.read_array_header_1_0(file) if is_short else npy.read_array_header_2_0(file)
        if not dtype.hasobject and math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise ValueError(f"{member.filename} does not hold the {shape} values that it declares")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _plain(value: Any) -> Any:
    """For JSON: NumPy's numbers and arrays, and paths."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()

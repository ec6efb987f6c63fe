"""Read the table of a data frame, a Parquet file, or a folder of Parquet files."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.extras import needs_extra
from udrl.learned.data.reading.selection import chosen_columns, sample_of
from udrl.learned.data.reading.table import Table, Wanted, exact_position, name_key
from udrl.learned.data.settings import LOGS

_PARQUET_START = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]")  # a header may start with these letters too
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(start: bytes) -> bool:
    return _PARQUET_START.match(start) is not None


def read_frame(source: Any, wanted: Wanted) -> Table:
    if hasattr(source, "to_pandas"):  # Polars and Arrow
        source = source.to_pandas()
    if isinstance(source, np.ndarray) and source.dtype.names is not None:
        source = {name: source[name] for name in source.dtype.names}  # which keeps a mask
    if not isinstance(source, pd.DataFrame | pd.Series | Mapping):
        raise InputError(f"Got a {type(source).__name__}. Give a path, or a data frame with named columns.")
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"These columns make no table ({error}). Give each one value per row.") from None
    return _table("the data frame", _with_index(frame), wanted)


def read_parquet(path: Any, file: Any, wanted: Wanted) -> Table:
    return _table(path, _parquet_frame(path, file, wanted), wanted)


def read_parquet_folder(folder: Path, wanted: Wanted) -> Table:
    """Join its files, with part-2 before part-10. A subfolder such as site=north gives its files a column."""
    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder} is a Delta table, whose files may hold deleted rows. Give its data frame."
        )
    frames = []
    for path in sorted(filter(Path.is_file, folder.rglob("*")), key=_natural_order):
        parts = path.relative_to(folder).parts
        if any(part.startswith((".", "_")) for part in parts):
            continue
        with open(path, "rb") as file:
            if path.suffix == ".parquet" or is_parquet(file.peek()):
                pairs = (map(unquote, part.split("=", 1)) for part in parts[:-1] if "=" in part)
                keys = {name: None if value == _NO_KEY else value for name, value in pairs}
                frames.append(_parquet_frame(path, file, wanted, keys))
    if not frames:
        raise InputError(f"{folder} is a folder without Parquet files. Give a file, or a folder of those.")
    frames = [frame for frame in frames if len(frame)] or frames
    table = _table(folder, pd.concat(frames, ignore_index=True), wanted)
    # Only times can say that one file goes on where another ends.
    return table if wanted.times else replace(table, restarts=np.cumsum(list(map(len, frames)))[:-1].tolist())


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix())


def _parquet_frame(path: Any, file: Any, wanted: Wanted, keys: Mapping[str, Any] = {}) -> pd.DataFrame:
    """Only the columns that are needed leave the disk. Those that are wanted are named as the caller spells them."""
    with needs_extra("parquet", f"The Parquet file {path}"):
        import pyarrow.parquet
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
        schema = parquet.schema_arrow
        stored = [field.name for field in schema if not field.name.startswith("__index_level_")]
        plain = [
            name for name in stored if not re.search("binary|list|struct|map", str(schema.field(name).type))
        ]
        # With the times named, no other column is of use.
        first = None if wanted.times else next(parquet.iter_batches(LOGS.head_rows, columns=plain), None)
        head = pd.DataFrame() if first is None else first.to_pandas(ignore_metadata=True)
        others = chosen_columns(path, list(head), sample_of(head), Wanted())
        needed = set(map(name_key, [*wanted.names, *head.columns[others]]))
        columns = [name for name in stored if name_key(name) in needed]
        frame = _with_index(pd.read_parquet(file, engine="pyarrow", columns=columns)).assign(**keys)
    except (pyarrow.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error
    header = list(dict.fromkeys([*map(str, frame.columns), *stored]))
    spelt = {header[exact_position(path, header, name)]: name for name in wanted.names}
    return frame.rename(columns=spelt)


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index counts among the columns if it has a name or holds times. Without a name, it is "index"."""
    holds_times = frame.index.dtype.kind in "mM" or isinstance(frame.index, pd.PeriodIndex)
    levels = [at for at, name in enumerate(frame.index.names) if name is not None or holds_times]
    levels = [at for at in levels if frame.index.names[at] not in list(frame.columns)]
    return frame.reset_index(levels) if levels else frame


def _table(source: Any, frame: pd.DataFrame, wanted: Wanted) -> Table:
    header = [str(name) for name in frame.columns]
    places = chosen_columns(source, header, sample_of(frame), wanted)
    if frame.empty:
        raise InputError(f"{source} has no rows. Give a table with data.")
    columns = frame.iloc[:, places].set_axis(places, axis="columns")
    for at in places:
        # For Arrow's types, pandas lacks some methods or gets them wrong.
        if isinstance(columns[at].dtype, pd.ArrowDtype):
            columns[at] = columns[at].array.__arrow_array__().to_pandas(date_as_object=False).array
    return Table.of(source, header, columns, np.arange(len(frame)))

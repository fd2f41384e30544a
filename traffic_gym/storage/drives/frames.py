"""Making tables of data frames, dicts of columns, arrays and Parquet files."""

from typing import Any, Protocol

import numpy as np

from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.core.limits import MAX_FILE_BYTES, check_size
from traffic_gym.storage.drives.headers import TIME
from traffic_gym.storage.drives.table import Table

_ADVICE = "Use a file, a folder, a data frame, a dict of columns, a 2-D array, or a list of those."
_PARQUET_SIGNATURE = b"PAR1"


class DataFrame(Protocol):
    @property
    def columns(self) -> Any: ...


def is_frame(value: object) -> bool:
    """Whether `value` is a data frame, or a pandas series."""
    return hasattr(value, "columns") or hasattr(value, "to_frame")


def table_from_arrays(data: Any) -> Table:
    """Make a Table from a data frame, series, dict or array. Its rows are numbered from 0."""
    if is_frame(data) and not hasattr(data, "columns"):
        data = {data.name or "speed": data}
    if hasattr(data, "keys") or hasattr(data, "columns"):
        kind = next(one for one in ("column_names", "columns", "keys") if hasattr(data, one))
        names = list(data.keys() if kind == "keys" else getattr(data, kind))
    elif isinstance(data, np.ndarray) and (data.dtype.names or data.ndim == 2):
        names = list(data.dtype.names or ())
    else:
        raise InputError(f"{data!r:.60} is not allowed. {_ADVICE}")
    columns = [np.asanyarray(data[name]) for name in names]
    if isinstance(data, np.ndarray) and not names:
        columns = list(data.T)
    if len(shapes := {column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise InputError(f"its columns must be of one length, but have the shapes {list(shapes)}.")
    header = [str(name).strip() for name in names] or [""] * len(columns)
    index = _index_columns(data[names[0]]) if names else {}
    rows = enumerate(map(list, zip(*map(_cells, [*columns, *index.values()]), strict=True)))
    return Table([*header, *index], [], rows, [], ",", len(index), "row")


def _index_columns(series: Any) -> dict[str, Any]:
    """Return the levels of a pandas series' index by name, leaving out plain row numbers."""
    index, levels = getattr(series, "index", None), {}
    for number, name in enumerate(getattr(index, "names", ())):
        level = series.index.get_level_values(number)
        values, kind = np.asarray(level), level.dtype.kind
        if name is not None:
            levels[str(name).strip()] = values
        elif kind not in "Mmf" and not np.array_equal(values, np.arange(len(values))):
            levels[f"level_{number}" if series.index.nlevels > 1 else "index"] = values
        holds_times = kind in "Mm" or (kind == "f" and name is None)
        if holds_times and not any(map(TIME.is_usual_name, levels)):
            levels["time"] = values
    return levels


def _cells(column: Any) -> list[str]:
    if column.dtype.kind == "M":
        column = np.datetime_as_string(column, "us")
    elif column.dtype.kind == "m":
        column = column.astype("m8[us]")
    return ["" if text in ("NaT", "<NA>") else text for text in map(str, column.tolist())]


def table_if_parquet(data: bytes | Table) -> bytes | Table:
    """Return the table in a Parquet file's bytes. Anything else is returned unchanged."""
    if isinstance(data, Table) or not data.startswith(_PARQUET_SIGNATURE):
        return data
    require_extra("pandas", "Parquet", "pandas", "pyarrow")
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(data))
        cells = file.metadata.num_rows * file.metadata.num_columns
        check_size("its unpacked table", 32 * cells, MAX_FILE_BYTES, "Keep fewer rows or columns.")
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"it is a truncated or damaged Parquet file ({error}).") from None
    return table_from_arrays(frame)

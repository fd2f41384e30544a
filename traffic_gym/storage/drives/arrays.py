"""Arrays and data frames as a table of cells, so that they are read and checked as files are."""

from typing import Any

import numpy as np

from traffic_gym.core.errors import InputError
from traffic_gym.storage.drives.table import Table

_USE = "Use a file, a folder, a data frame, a dict of columns, a 2-D array, or a list of those."


def table_of(data: Any) -> Table:
    """Its lines are the rows' positions, from 0."""
    if hasattr(data, "keys") or hasattr(data, "columns"):
        names = list(data.columns if hasattr(data, "columns") else data.keys())
    elif isinstance(data, np.ndarray) and (data.dtype.names or data.ndim == 2):
        names = list(data.dtype.names or ())
    else:
        raise InputError(f"{data!r:.60} is not allowed. {_USE}")
    columns = [np.asarray(data[name]) for name in names] or list(getattr(data, "T", ()))
    if len(shapes := {column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise InputError(f"its columns must be of one length, but have the shapes {list(shapes)}.")
    header = [str(name).strip() for name in names] or [""] * len(columns)
    rows = enumerate(map(list, zip(*map(_cells, columns), strict=True)))
    return Table(header, [], rows, [], ",")


def _cells(column: Any) -> list[str]:
    if column.dtype.kind == "M":
        column = np.datetime_as_string(column, "us")
    elif column.dtype.kind == "m":
        column = column.astype("m8[us]")
    return ["" if text in ("NaT", "<NA>") else text for text in map(str, column.tolist())]

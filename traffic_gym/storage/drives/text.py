"""From a file's bytes to rows of cells."""

import csv
import io
import json
import re
from collections.abc import Iterator

from traffic_gym.core.errors import InputError

Rows = Iterator[tuple[int, list[str]]]  # Each with the number of its first line.
_MARKS = "\ufeff\x1a"  # Of a file's start and end, which joined files have within them.
_AS_ARRAYS = "Load it in Python, and hand over its arrays, or save those as CSV."
_BINARY = {
    (b"\x93NUMPY",): f"a NumPy file. {_AS_ARRAYS}",
    (
        b"\x89HDF",
        b"MATLAB",
        b"\x80\x04",
        b"\x80\x05",
    ): f"an HDF5, MATLAB or pickle file. {_AS_ARRAYS}",
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"): "a workbook or an archive. Save it as CSV.",
    (b"PAR1", b"SQLite"): "a Parquet file or a database. Save its table as CSV.",
}
_MARKED_UP = {
    r"(?=<).*<gpx\b": "a GPX track. Convert it to CSV with speeds, as GPSBabel does.",
    r"(?=<).*<(?:fcd-export|timestep|netstate|emission-export)\b": (
        "SUMO's XML. Convert it with SUMO's tools/xml/xml2csv.py, and select one vehicle_id."
    ),
    r"<(?:\?xml|!doctype|\w+[\s>].*</)": "XML or HTML. Save its table as CSV.",
    r'[\[\s]*\{\s*"|\[\s*\[': f"JSON. {_AS_ARRAYS}",
}


def decoded(data: bytes) -> str:
    """The text of a table. Any other kind of file is named."""
    for starts, kind in _BINARY.items():
        if data.startswith(starts):
            raise InputError(f"it is {kind}")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    start = text[:4000].strip()
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError("it is a binary file. Export its table as CSV.")
    for pattern, kind in _MARKED_UP.items():
        if re.match(pattern, start, re.DOTALL | re.IGNORECASE):
            raise InputError(f"it is {kind}")
    return text


def rows_of(text: str, separator: str) -> Rows:
    """Without empty rows. A `#` before the first cell is kept, as a header may have one."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line, has_marks = 1, any(mark in text for mark in _MARKS)
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells := [cell.strip(_MARKS) for cell in cells] if has_marks else cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {line}: this is not CSV, or a quote is left open ({error})."
        ) from None

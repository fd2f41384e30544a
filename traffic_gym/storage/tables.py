"""Writing tables as CSV and Markdown, escaped so that no cell is read as a formula or markup."""

import csv
import html
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from traffic_gym.core.arrays import Array


def csv_text(rows: Iterable[Mapping[str, Any]], format_number: int) -> str:
    """Return CSV with a leading `format` column. Text that looks like a formula is escaped."""

    def escape(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    table = [{"format": format_number, **{k: escape(v) for k, v in row.items()}} for row in rows]
    text = io.StringIO()
    columns = list(dict.fromkeys(["format", *(column for row in table for column in row)]))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(table)
    return text.getvalue()


def columns_csv(columns: Mapping[str, Array], **constants: object) -> str:
    """Return numeric columns as CSV, with the `constants` as leading columns. NaN is left empty."""

    def cells(values: Array) -> list[str]:
        return ["" if value != value else f"{value:.12g}" for value in values.tolist()]

    start = "".join(f"{value}," for value in constants.values())
    rows = zip(*map(cells, columns.values()), strict=True)
    return "".join(
        [",".join([*constants, *columns]) + "\n", *(f"{start}{','.join(row)}\n" for row in rows)]
    )


def markdown_text(value: object) -> str:
    """Return `value` as one line, with Markdown and HTML escaped."""
    line = " ".join(str(value).split())
    # An underscore inside a word and a bracket that opens no link are harmless, and common.
    line = re.sub(r"[\\|`*~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])\(", r"\\\g<0>", line)
    return html.escape(line, quote=False)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[*map(markdown_text, header)], ["---"] * len(header)]
    lines += [[*map(markdown_text, row)] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)

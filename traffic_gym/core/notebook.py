"""Results as tables in Jupyter, and as pandas frames."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from traffic_gym.core.errors import require_extra

if TYPE_CHECKING:
    from pandas import DataFrame


def html_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()
) -> str:
    """For `_repr_html_`. Any name stays text."""

    def line(tag: str, cells: Iterable[str]) -> str:
        return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    table = f"<table><thead><tr>{line('th', header)}</tr></thead><tbody>{body}</tbody></table>"
    return f"<div>{line('p', [title])}{table}{line('p', notes)}</div>"


def data_frame(columns: Mapping[str, Any]) -> "DataFrame":
    require_extra("pandas", "to_frame", "pandas")
    from pandas import DataFrame

    return DataFrame(dict(columns))

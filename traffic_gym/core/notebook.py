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
    """Return a table for `_repr_html_`, with all text escaped."""

    def elements(tag: str, cells: Iterable[str]) -> str:
        return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)

    body = "".join(f"<tr>{elements('td', row)}</tr>" for row in rows)
    table = f"<table><thead><tr>{elements('th', header)}</tr></thead><tbody>{body}</tbody></table>"
    return f"<div>{elements('p', [title])}{table}{elements('p', notes)}</div>"


def data_frame(columns: Mapping[str, Any]) -> "DataFrame":
    require_extra("pandas", "to_frame", "pandas")
    from pandas import DataFrame

    return DataFrame(dict(columns))

"""The report of a reproduction: figures, CSV tables, claims and a self-contained HTML page."""

import json
from base64 import b64encode
from collections.abc import Sequence
from html import escape
from typing import Any

from traffic_gym.reproduce.study import Claim, Study
from traffic_gym.storage.tables import csv_text, markdown_table

FORMAT = 1  # The version of the report's file format.
_HEADER = ("Source", "Claim", "Paper ± tolerance", "Ours [95%]", "Verdict")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #22252a; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 2px solid #e4e6ea }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: .9rem }
th, td { text-align: left; vertical-align: top; padding: .3rem .6rem;
         border-bottom: 1px solid #e4e6ea }
td:not(:nth-child(2)) { white-space: nowrap; font-variant-numeric: tabular-nums }
.holds td:last-child { color: #005a8c }
.differs { background: #fdf3e3 }
.differs td:last-child { color: #9c4400; font-weight: bold }
small, figcaption, .reference { color: #555 }
figure { margin: 2rem 0 }
img { max-width: 100%; max-height: 52rem }
pre { white-space: pre-wrap; font-size: .8rem }
"""


def report_files(studies: list[Study], quick: bool) -> dict[str, bytes | str]:
    contents: dict[str, bytes | str] = {}
    for study in studies:
        for name, picture in study.pictures.items():
            contents[f"{study.name}-{name}.png"] = picture.png
        for name, rows in study.tables.items():
            contents[f"{study.name}-{name}.csv"] = csv_text(rows, FORMAT)
    records = [_record(study, claim) for study in studies for claim in study.claims]
    contents["claims.csv"] = csv_text(records, FORMAT)
    contents["claims.md"] = "\n".join(
        f"## {study.title}\n\n{markdown_table(*claim_table(study))}" for study in studies
    )
    contents["report.html"] = _page(studies, quick)
    return contents


def _record(study: Study, claim: Claim) -> dict[str, Any]:
    return {
        "paper": study.name,
        "source": claim.source,
        "claim": claim.statement,
        "relation": {"=": "within", ">": "above", "<": "below"}[claim.relation],
        "paper_value": claim.paper,
        "tolerance": claim.tolerance,
        **claim.ours._asdict(),
        "verdict": claim.verdict,
        "reason": claim.explanation,
    }


def claim_table(study: Study) -> tuple[list[str], list[list[str]]]:
    """Return a header and one row for each claim. Another interpretation adds a column."""
    second = [claim.beside[0] for claim in study.claims if claim.beside][:1]
    header = [*_HEADER[:-1], *(f"Under {name}" for name in second), _HEADER[-1]]
    return header, [
        [c.source, c.statement, c.expected, c.measured, *[c.other_reading] * len(second), c.verdict]
        for c in study.claims
    ]


def _table(header: Sequence[str], rows: list[str]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    return f'<div class="scroll"><table><tr>{head}</tr>\n{"".join(rows)}</table></div>'


def _section(study: Study) -> str:
    rows, last_reason = [], ""
    header, table = claim_table(study)
    for claim, texts in zip(study.claims, table, strict=True):
        cells = [escape(text) for text in texts]
        if claim.explanation:
            reason = "As above." if claim.explanation == last_reason else claim.explanation
            cells[1] += f"<br><small>{escape(reason)}</small>"
        last_reason = claim.explanation
        rows.append(f'<tr class="{claim.verdict}"><td>{"</td><td>".join(cells)}</td></tr>\n')
    figures = "".join(
        f'<figure><img alt="{escape(caption)}" '
        f'src="data:image/png;base64,{b64encode(png).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>\n"
        for caption, png in study.pictures.values()
    )
    settings = "\n".join(f"{name}: {json.dumps(values)}" for name, values in study.settings.items())
    return (
        f'<h2 id="{study.name}">{escape(study.title)}</h2>\n'
        f'<p class="reference">{escape(study.reference)}</p>\n{_table(header, rows)}\n{figures}'
        f"<details><summary>Settings</summary><pre>{escape(settings)}</pre></details>\n"
    )


def _page(studies: list[Study], quick: bool) -> str:
    overview = [
        f'<tr><td><a href="#{study.name}">{escape(study.title)}</a></td>'
        f"<td>{sum(claim.holds for claim in study.claims)}</td>"
        f"<td>{sum(not claim.holds for claim in study.claims)}</td></tr>\n"
        for study in studies
    ]
    size = "This is the <b>quick</b> version, with fewer and shorter runs. " if quick else ""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="format" content="{FORMAT}">
<title>traffic_gym: the papers, reproduced</title><style>{_STYLE}</style></head><body>
<h1>The papers, reproduced</h1>
<p>{size}Every verdict is computed from this run. A value holds if our mean is within the tolerance
of the paper's. A bound (&gt; or &lt;) holds if our whole 95% interval lies beyond it. A number
without an interval is exact, or is read off the mean curve.</p>
{_table(("Paper", "Claims that hold", "Claims that differ"), overview)}
{"".join(map(_section, studies))}</body></html>
"""

"""A Sphinx extension that turns the repository's Markdown into the site, with no second copy."""

import os
import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

from docs.tools import DOCS, ROOT, task_pages
from docs.tools.results import SUITES
from docs.tools.tables import on_site
from traffic_gym import replay
from traffic_gym.cli.leaderboard import command as write_leaderboard

EXAMPLES = ROOT / "examples"
# Files outside docs/, and the pages that show them.
_SHOWN_IN = {
    ROOT / "README.md": DOCS / "index.md",
    ROOT / "CONTRIBUTING.md": DOCS / "contributing.md",
}
# The tasks whose replays the site has, each with its steps and its seed.
_REPLAYS = {"PaceCar": (400, 0), "Motorway": (300, 0), "Merge": (600, 0), "Convoy-v1": (600, 0)}
_LINK = re.compile(r"(?<=\]\()([\w./-]+)(?=[#)])")


def _relinked(text: str, source: Path, page: Path) -> str:
    """The text of `source`, with links that lead from `page` to the site's own pages."""

    def link(match: re.Match[str]) -> str:
        target, anchor = (source.parent / match[1]).resolve(), ""
        if target.parent == EXAMPLES:
            target, anchor = DOCS / "examples.md", f"#{target.name.replace('.', '')}"
        return Path(os.path.relpath(_SHOWN_IN.get(target, target), page.parent)).as_posix() + anchor

    return _LINK.sub(link, text)


def _suites() -> str:
    """What `traffic-gym leaderboard` writes about each suite, with its pictures in build/."""
    page = ROOT / "build/leaderboard/suites.md"
    write_leaderboard([DOCS / f"results/{name}.json" for name in SUITES], page)
    text = page.read_text(encoding="utf-8").replace("](suites", "](../build/leaderboard/suites")
    return text[text.index("\n## traffic_gym") :]


def _replays(site: Path) -> str:
    """Write the replays into the site, and return a section that shows one and links to all."""
    for task, (steps, seed) in _REPLAYS.items():
        made = replay(task, ["published", "pretrained"], seed, horizon=steps)
        made.save(site / f"replays/{task}.html")
    links = ", ".join(f'<a href="replays/{task}.html">{task}</a>' for task in _REPLAYS)
    frame = (
        '<iframe class="replay" title="A replay of PaceCar" src="replays/PaceCar.html"></iframe>'
    )
    return f"<p>Full-page replays: {links}.</p>\n{frame}"


def _read_page(app: Sphinx, name: str, content: list[str]) -> None:
    page, text = DOCS / f"{name}.md", content[0]
    source = next((file for file, shown_in in _SHOWN_IN.items() if shown_in == page), page)
    if source != page:
        app.env.note_dependency(source)
        contents = re.findall(r"```\{toctree\}.*?```", text, re.S)
        text = "\n\n".join([source.read_text(encoding="utf-8"), *contents])
        text = text.replace("tasks/*", "\n".join(f"tasks/{page}" for page in task_pages()))
    text = _relinked(on_site(text), source, page)
    if name == "leaderboard":
        text += _suites()
    if name == "viewer":
        text = re.sub(r"^!\[.*", lambda _: _replays(Path(app.outdir)), text, count=1, flags=re.M)
    if name == "reproduction":
        text += "\n```{toctree}\n:hidden:\n:glob:\n\npapers/*\n```\n"
    if name == "examples":
        text += "\n## tour.ipynb\n\n{download}`Download the notebook <../examples/tour.ipynb>`.\n"
        for script in sorted(EXAMPLES.glob("*.py")):
            text += f"\n## {script.name}\n\n```{{literalinclude}} ../examples/{script.name}\n```\n"
    content[0] = text


def _mark_code(_app: Sphinx, kind: str, *arguments: Any) -> None:
    """Docstrings are plain text, in which an indented block under these lines is code."""
    lines = arguments[-1]
    text = "\n".join(lines)
    if kind in ("attribute", "property"):  # Napoleon would take all before a colon for a type.
        text = re.sub(r"\A([^\n:]*): ", r"\1 — ", text)
    text = re.sub(r"^Example:$", ".. code-block:: python\n", text, flags=re.M)
    text = re.sub(r"^Fields:$", ".. code-block:: text\n", text, flags=re.M)
    lines[:] = re.sub(r"(?<=[\w`]):\n\n(?=    )", "::\n\n", text).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _read_page)
    app.connect("autodoc-process-docstring", _mark_code, priority=400)  # Before Napoleon.

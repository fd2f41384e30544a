"""The page as one HTML text, with its style, scripts and data inside."""

import base64
import json
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from traffic_gym.viewer.scene import FORMAT

_STATIC = files("traffic_gym.viewer") / "static"


def page_html(title: str, data: Mapping[str, Any]) -> str:
    """Return the page. `data` is the `PageData` of `static/types.d.ts`, less its format."""
    # A page that is opened as a file cannot import other files, but it can import data URLs.
    modules = {
        f"viewer/{file.name}": "data:text/javascript;base64,"
        + base64.b64encode(file.read_bytes()).decode()
        for file in sorted(_STATIC.iterdir(), key=lambda file: file.name)
        if file.name.endswith(".js")
    }
    return Template((_STATIC / "page.html").read_text(encoding="utf-8")).substitute(
        title=escape(title),
        style=(_STATIC / "page.css").read_text(encoding="utf-8"),
        modules=json.dumps({"imports": modules}),
        data=to_json({"format": FORMAT, **data}),
    )


def to_json(data: Mapping[str, Any]) -> str:
    """Serialize for the page. With "<" escaped, no name can end the script element around it."""
    # A user's road may describe itself in NumPy's numbers.
    return json.dumps(data, separators=(",", ":"), default=np.generic.item).replace("<", "\\u003c")

"""Writing SUMO's XML."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement


def add_element(parent: Element, tag: str, attributes: dict[str, Any]) -> Element:
    texts = {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in attributes.items()}
    return SubElement(parent, tag, texts)

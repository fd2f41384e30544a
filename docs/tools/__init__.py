"""What makes the manual's tables, its moving pictures and its site."""

from pathlib import Path

from traffic_gym.catalog import CATALOG
from traffic_gym.engine.task.registry import name_and_version

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent


def task_pages() -> dict[str, str]:
    """The task that each page in docs/tasks/ describes: its road's newest version."""
    return {name_and_version(row.name)[0]: row.name for row in CATALOG}

"""What makes the manual's tables, its moving pictures and its site."""

from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent

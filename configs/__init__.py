"""The shipped TOML files: training recipes, the papers' settings and the benchmark suite."""

from pathlib import Path

FOLDER = Path(__file__).parent

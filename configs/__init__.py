"""The shipped TOML files: training recipes, the papers' settings and the benchmark suite."""

from pathlib import Path

FOLDER = Path(__file__).parent


def recipe_files(task: str) -> tuple[Path, ...]:
    """Return a shipped task's default recipe file, then its recipes for other algorithms."""
    recipes = FOLDER / "recipes"
    return *recipes.glob(f"{task}.toml"), *sorted(recipes.glob(f"{task}.*.toml"))

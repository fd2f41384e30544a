"""The shipped TOML files: training recipes, the papers' settings and the benchmark suite."""

from pathlib import Path

FOLDER = Path(__file__).parent


def recipe_files(task: str) -> tuple[Path, ...]:
    """A shipped task's default recipe, then those for other algorithms."""
    recipes = FOLDER / "recipes"
    return *recipes.glob(f"{task}.toml"), *sorted(recipes.glob(f"{task}.*.toml"))

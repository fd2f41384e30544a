"""traffic-gym leaderboard"""

from pathlib import Path
from typing import Annotated

import typer

from traffic_gym.core.errors import choose
from traffic_gym.storage import files


def command(
    results: Annotated[list[Path], typer.Argument(help="Results files, or their folders.")],
    out: Annotated[Path, typer.Option(help="The Markdown page.")] = Path("leaderboard.md"),
) -> None:
    """Write a leaderboard from the benchmark's results, saying which cases are still open."""
    from traffic_gym import benchmark
    from traffic_gym.benchmark.figures import figure_files
    from traffic_gym.benchmark.leaderboard import leaderboard
    from traffic_gym.benchmark.lookups import scores_gain

    choose("--out ending", out.suffix, [".md"])
    loaded = [benchmark.load(path) for path in results]
    pictures: dict[tuple[int, str], str] = {}
    contents: dict[Path, str | bytes] = {}
    scored_by_gain = [index for index, one in enumerate(loaded) if scores_gain(one.data)]
    for index, one in enumerate(loaded):
        for file, content in figure_files(one.data, ("profiles", "curves")):
            name, ending = file.split(".")
            number = scored_by_gain.index(index) + 1 if name == "profiles" else index + 1
            stem = out.stem + f"-{name}" * (name != "profiles") + f"-{number}" * (number > 1)
            contents[out.with_name(f"{stem}.{ending}")] = content
            pictures[index, name] = f"{stem}.png"
    files.write_files({out: leaderboard(loaded, pictures), **contents})
    print(f"Wrote {out}")

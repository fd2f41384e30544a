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
    from traffic_gym.benchmark.leaderboard import leaderboard
    from traffic_gym.benchmark.results import profiles_png
    from traffic_gym.benchmark.tables import scores_gain

    choose("--out ending", out.suffix, [".md"])
    loaded, picture = [benchmark.load(path) for path in results], out.with_suffix(".png")
    with_gains = [one.data for one in loaded if scores_gain(one.data)]
    contents: dict[Path, str | bytes] = {
        out: leaderboard(loaded, picture.name if len(with_gains) == 1 else None)
    }
    if len(with_gains) == 1:
        contents[picture] = profiles_png(with_gains[0])
    files.write_files(contents)
    print(f"Wrote {out}")

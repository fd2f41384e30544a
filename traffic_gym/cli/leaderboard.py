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
    from traffic_gym.benchmark.lookups import scores_gain
    from traffic_gym.benchmark.results import profiles_png

    choose("--out ending", out.suffix, [".md"])
    loaded = [benchmark.load(path) for path in results]
    scored_by_gain = [index for index, one in enumerate(loaded) if scores_gain(one.data)]
    pictures = {
        index: out.with_name(f"{out.stem}{f'-{number}' * (number > 1)}.png")
        for number, index in enumerate(scored_by_gain, start=1)
    }
    page = leaderboard(loaded, {index: path.name for index, path in pictures.items()})
    contents: dict[Path, str | bytes] = {out: page}
    contents |= {path: profiles_png(loaded[index].data) for index, path in pictures.items()}
    files.write_files(contents)
    print(f"Wrote {out}")

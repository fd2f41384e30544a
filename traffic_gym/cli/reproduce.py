"""traffic-gym reproduce"""

from pathlib import Path
from typing import Annotated

import typer

from traffic_gym.cli.display import print_table
from traffic_gym.core.progress import progress_bar


def command(
    papers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PAPER]...", help="ishikawa, malerczyk, shimizu, yamamoto, nasch or realism."
        ),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the report.")] = Path("report"),
    quick: Annotated[bool, typer.Option("--quick", help="Run smaller versions.")] = False,
) -> None:
    """Rerun the papers' experiments and check their claims."""
    from traffic_gym.reproduce import reproduce
    from traffic_gym.reproduce.report import claim_table

    with progress_bar("Reproducing") as update:
        studies = reproduce(out, papers, quick, update)
    for study in studies:
        print_table(study.title, *claim_table(study))
    print(f"The report is {out / 'report.html'}")

"""traffic-gym benchmark"""

import sys
from collections import defaultdict
from pathlib import Path
from typing import Annotated

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_table
from traffic_gym.core.progress import progress_bar


def command(
    policy: options.Policies = None,
    task: Annotated[list[str] | None, typer.Option(help="Only this task. Repeatable.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("results"),
    suite: Annotated[
        str, typer.Option(help="v1, v2, robust, waves, waves-v2, teams, or your own TOML file.")
    ] = "v1",
    transfer: Annotated[bool, typer.Option(help="Also run the cases with changed fields.")] = True,
    episodes: Annotated[int | None, typer.Option(help="Fewer, for a quick look.")] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run policies beside every baseline on a frozen suite.

    Policies given the same NAME, and the runs in a sweep's folder, count as training runs of one
    agent. The exit status is 1 if any of them failed. After an interruption, the same command
    resumes, unless its policies or its suite have changed.
    """
    from traffic_gym.benchmark.checkpoint import Checkpoint
    from traffic_gym.benchmark.runner import run_suite
    from traffic_gym.benchmark.suite import load_suite
    from traffic_gym.storage.locks import lock_folder

    entries = defaultdict(list)
    for name, source in options.named_policies(policy or []):
        entries[name].append(source)
    with lock_folder(out):
        if (out / "results.json").exists():
            advice = "To keep them, give another --out."
            options.warn(f"The results in {out} will be replaced. {advice}")
        checkpoint = Checkpoint(out, lambda message: print(message, file=sys.stderr))
        try:
            with progress_bar("Benchmark") as update:
                chosen = load_suite(task, transfer, suite).with_episodes(episodes)
                results = run_suite(chosen, entries, workers, scheduler, update, checkpoint)
        except KeyboardInterrupt:
            if checkpoint.path.exists():
                print("Interrupted. Give the same command again to resume.", file=sys.stderr)
            raise typer.Exit(130) from None
        try:
            results.save(out)
            checkpoint.remove()
        finally:  # If the disk fails, the screen at least has the scores.
            for table in results.tables():
                print_table(*table)
    print(f"Every metric is in {out / 'results.md'} and results.json, beside the pictures")
    print(f"The table for LaTeX is {out / 'results.tex'}")
    if results.failures:
        raise typer.Exit(1)

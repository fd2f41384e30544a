"""traffic-gym evaluate"""

import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_comparison
from traffic_gym.storage.files import json_text


def command(
    task: options.TaskName,
    policy: options.Policies = None,
    episodes: options.Episodes = 200,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = 0,
    fields: options.Fields = None,
    config: options.Config = None,
    json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Score policies on the same episodes (by default published and expert), with intervals."""
    from traffic_gym.analysis.evaluation import evaluate, summary

    chosen = options.Request(config, fields).task(task)
    # Whatever a user's policy prints must not end up in the JSON.
    with redirect_stdout(sys.stderr):
        loaded = options.load_policies(policy, chosen)
        results = {name: evaluate(chosen, one, episodes, seed) for name, one in loaded.items()}
    if json:
        print(json_text(summary(results)), end="")
    else:
        print_comparison(results)

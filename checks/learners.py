"""Train the learners that are stored with the suite `teams`, each run for one budget of core time.

A recipe counts actions, so a short pilot run first measures how many fit into that time. Run this
on an idle machine. After an interruption, the same command goes on. Two commands can run at once if
they name different cases or learners.
"""

import argparse
import json
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

from traffic_gym.benchmark.entries import STORED
from traffic_gym.benchmark.suite import Case, load_suite
from traffic_gym.engine.factory.tasks import stored_fields
from traffic_gym.storage.files import write_files
from traffic_gym.storage.run_folder import CURVE_FILE, POLICY_FILE, RUN_FILE, RunFolder
from traffic_gym.train import train
from traffic_gym.train.runs import assessment

SECONDS, SEEDS = 120, 5  # With validation, all runs take fifty minutes on two cores.
CASES = "Motorway controlled=64", "Motorway controlled=all", "Cooperative"
# Each learner keeps the task's own recipe for its algorithm, if there is one.
LEARNERS: dict[str, dict[str, Any]] = {
    "ippo": {"algorithm": "batch-ppo", "reward": "local", "start_fast": True},
    "mappo": {"algorithm": "mappo"},
    "es": {
        "algorithm": "es",
        "episodes": 2,
        "spread": 0.4,
        "learning_rate": 0.11,
        "speed_decay": 0.025,
        "small_difference": 0,
        "averaged": 0.03,
    },
}
# Where a task has no recipe for `batch-ppo`, independent PPO takes the settings of `mappo`.
_AS_MAPPO = {"envs": 32, "gamma": 0.97, "gae_lambda": 0.9, "batch_size": 4096, "n_epochs": 1}
_ES_BY_TASK: dict[str, dict[str, Any]] = {
    "Motorway": {"hidden": [64]},
    "Cooperative": {"hidden": [16], "practice": {"horizon": 300}},
}
_VALIDATION = {"checkpoints": 20, "validation_episodes": 32}
_PILOT_SEED = 100
_PILOT_SHARE = 0.05  # A pilot run takes this share of a run's time.


def _train(case: Case, recipe: dict[str, Any], seed: int, folder: Path, **options: Any) -> None:
    fields = stored_fields(case.task)
    with patch.object(assessment, "draw_pictures"):  # They take seconds, and are not stored.
        train(case.task.name, folder, recipe, seed, episodes=2, workers=1, **options, **fields)


class _Measured(Exception):
    """Ends a pilot run."""


def steps_within(seconds: float, case: Case, recipe: dict[str, Any], folder: Path) -> int:
    """Return how many actions a learner trains on in `seconds`, not counting its validations."""
    if (kept := folder / "steps.json").is_file():  # All seeds must get the same recipe.
        return int(json.loads(kept.read_text()))
    marks: list[tuple[int, float]] = []

    def mark(done: int, *_: Any) -> None:
        marks.append((done, time.process_time()))
        if marks[-1][1] - marks[0][1] > _PILOT_SHARE * seconds:
            raise _Measured

    with suppress(_Measured):
        endless = recipe | {"steps": 10**12}
        _train(case, endless, _PILOT_SEED, folder / "pilot", overwrite=True, on_progress=mark)
    # The time before the first mark is left out, since it includes compiling.
    (first, began), (last, ended) = marks[0], marks[-1]
    steps = int(float(f"{seconds * (last - first) / (ended - began):.2g}"))
    write_files({kept: json.dumps(steps)})
    return steps


def train_and_store(case: Case, learner: str, asked: argparse.Namespace) -> None:
    name, recipe = re.sub(r"[ =]", "-", case.name), LEARNERS[learner] | _VALIDATION
    if learner == "ippo" and case.task.name != "Cooperative":
        recipe |= _AS_MAPPO
    if learner == "es":
        recipe |= _ES_BY_TASK.get(case.task.name, {})
    work = asked.runs / f"{asked.seconds:g}s" / learner / name
    recipe["steps"] = steps_within(asked.seconds, case, recipe, work)
    for seed in asked.seed or range(SEEDS):
        run, target = RunFolder(work / str(seed)), asked.into / learner / f"{name}-{seed}"
        if not (run.holds_run and run.read()["finished"]):
            _train(case, recipe, seed, run.path, resume=run.holds_run)
        kept = POLICY_FILE, CURVE_FILE, RUN_FILE
        write_files({target / file: (run.path / file).read_bytes() for file in kept})
        last, headline = run.curve()[-1], case.task.headline
        metric = headline if headline in last else "return"
        print(
            f"{case.name}, {learner}, seed {seed}: {last['steps']:,.0f} actions in "
            f"{last['seconds']:.0f} s. The last validation's {metric} is {last[metric]:.4g}.",
            flush=True,
        )


def main(arguments: list[str] | None = None) -> None:
    cases = {case.name: case for case in load_suite(suite="teams").cases}
    parser = argparse.ArgumentParser("python -m checks.learners", description=__doc__)
    parser.add_argument("--case", action="append", choices=cases, metavar="CASE", help="repeatable")
    parser.add_argument("--learner", action="append", choices=LEARNERS, help="repeatable")
    parser.add_argument("--seed", action="append", type=int, help="repeatable")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of one core, for each run")
    parser.add_argument("--runs", type=Path, default=Path("build/learners"), help="for the work")
    parser.add_argument("--into", type=Path, default=STORED / "teams", help="for the entries")
    asked = parser.parse_args(arguments)
    for name in asked.case or CASES:
        for learner in asked.learner or LEARNERS:
            train_and_store(cases[name], learner, asked)


if __name__ == "__main__":
    main()

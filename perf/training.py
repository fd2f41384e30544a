"""The training targets, beside SB3's PPO: `python -m perf.training`. It takes about 40 minutes.

Every run is one `traffic-gym train` in a process of its own. The folders are kept in --out.
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import traffic_gym
from perf import generalist
from perf.report import Row, print_machine, print_rows
from traffic_gym import configs
from traffic_gym.storage.run_folder import RunFolder

_SCORING_SEED, _RING_SEED = 10**12, 2026


class Run(NamedTuple):
    folder: Path
    command_seconds: float
    training_seconds: float  # With validation and saving.
    steps: float


def train(out: Path, name: str, task: str, seed: int, *more: str) -> Run:
    folder, started = out / name / f"{task}-{seed}", time.perf_counter()
    line = ["train", task, "--seed", str(seed), "--out", str(folder), "--overwrite", *more]
    subprocess.run([sys.executable, "-m", "traffic_gym", *line], check=True, capture_output=True)
    last = RunFolder(folder).curve()[-1]
    return Run(folder, time.perf_counter() - started, last["seconds"], last["steps"])


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.3f}" for value in values)


def _flows(task: str, runs: list[Run], **fields: Any) -> tuple[list[float], str]:
    flows = [
        traffic_gym.evaluate(task, r.folder, 1000, _SCORING_SEED, **fields)["flow"].mean
        for r in runs
    ]
    return flows, _listed(flows)


def pace_car(out: Path) -> Iterator[Row]:
    ours = [train(out, "default", "PaceCar", seed) for seed in range(3)]
    theirs = train(out, "ppo", "PaceCar", 0, "--algorithm", "ppo")
    ours += [train(out, "default", "PaceCar", seed) for seed in range(3, 5)]
    rate = statistics.median(run.steps / run.training_seconds for run in ours)
    yardstick = theirs.steps / theirs.training_seconds
    measured = f"{rate / 1e3:.0f} k = {rate / yardstick:.1f} times SB3's {yardstick / 1e3:.0f} k"
    yield "PaceCar, samples a second", measured, "10 times", rate >= 10 * yardstick
    seconds = statistics.median(run.command_seconds for run in ours)
    share = seconds / theirs.command_seconds
    measured = f"{seconds:.0f} s = {share:.2f} of SB3's {theirs.command_seconds:.0f} s"
    yield "PaceCar, the whole command", measured, "0.25", share <= 0.25
    flows, text = _flows("PaceCar", ours)
    yield "PaceCar, flow by seed", text, "0.61 on each", min(flows) >= 0.61


def other_rings(out: Path) -> Iterator[Row]:
    for task, target in (("Bottleneck", 0.71), ("Cooperative", 1.0)):
        ours = [train(out, "default", task, seed) for seed in range(3)]
        theirs = train(out, "ppo", task, 0, "--algorithm", "ppo").training_seconds
        seconds, (flows, text) = (
            statistics.median(r.training_seconds for r in ours),
            _flows(task, ours),
        )
        measured = f"{seconds:.0f} s = {seconds / theirs:.2f} of SB3's {theirs:.0f} s"
        yield f"{task}, training", measured, "0.33", seconds <= theirs / 3
        yield f"{task}, flow by seed", text, f"{target:.2f}", statistics.mean(flows) >= target


def without_broadcast(out: Path) -> Iterator[Row]:
    runs = [
        train(out, "no-broadcast", "PaceCar", seed, "--set", "broadcast=false") for seed in range(3)
    ]
    flows, text = _flows("PaceCar", runs, broadcast=False)
    yield (
        "PaceCar without the broadcast, flow by seed",
        text,
        "0.55",
        statistics.mean(flows) >= 0.55,
    )


def generalists(out: Path) -> Iterator[Row]:
    for task in generalist.RANGES:
        recipe = str(configs.FOLDER / "recipes" / "generalist" / f"{task}.toml")
        start = ["--start-from", "pretrained"] * (task == "Cooperative")
        runs = [
            train(out, "generalist", task, seed, "--config", recipe, *start).folder
            for seed in (1, 2)
        ]
        policies = ["published", "pretrained", "generalist", *runs]  # Seed 0 is the one that ships.
        published, pretrained, *ours = generalist.flows(
            task, policies, _RING_SEED, 200 if task == "PaceCar" else 32
        )
        worst, means = (
            [(flows / published).min() for flows in ours],
            [flows.mean() for flows in ours],
        )
        text = f"{_listed(worst)}; pretrained {(pretrained / published).min():.3f}"
        yield (
            f"{task} generalist, worst ring over published, by seed",
            text,
            "0.97",
            min(worst) >= 0.97,
        )
        others = f"published {published.mean():.3f}, pretrained {pretrained.mean():.3f}"
        text = f"{_listed(means)}; {others}"
        least = max(pretrained.mean(), 1.07 * published.mean() * (task == "PaceCar"))
        yield (
            f"{task} generalist, mean flow by seed",
            text,
            f"above {least:.3f}",
            min(means) > least,
        )


def motorway(out: Path) -> Iterator[Row]:
    speed = traffic_gym.evaluate("Motorway", "pretrained", 1000, _SCORING_SEED)["mean_speed"]
    yield "Motorway, pretrained's mean speed", str(speed), "3.45", speed.mean >= 3.45


def main() -> int:
    parts = {
        f.__name__: f for f in (pace_car, other_rings, without_broadcast, generalists, motorway)
    }
    parser = argparse.ArgumentParser(prog="python -m perf.training", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/targets"))
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    arguments = parser.parse_args()
    print_machine()
    train(arguments.out, "warm-up", "PaceCar", 0, "--steps", "1")  # Fills numba's cache.
    return print_rows(row for name in arguments.only for row in parts[name](arguments.out))


if __name__ == "__main__":
    sys.exit(main())

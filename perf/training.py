"""The training targets: `python -m perf.training`. It takes under an hour.

Every run is one `traffic-gym train` in a process of its own. The folders are kept in --out.
With --against, the default recipes take turns with those of another checkout.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mean, median
from typing import Any

import traffic_gym
from perf import generalist
from perf.commands import THIS_CHECKOUT, Run, other_checkout, train
from perf.report import STORE_HELP, Report, Row
from traffic_gym import configs
from traffic_gym.engine.task.registry import TASKS, name_and_version

_SCORING_SEED = 10**12


@dataclass(frozen=True)
class Setup:
    out: Path
    against: Path | None
    turns: int  # The most runs of the other checkout, or of SB3, for one row.

    def warm_up(self, task: str) -> None:
        """Fill numba's caches."""
        for checkout in filter(None, (THIS_CHECKOUT, self.against)):
            train(self.out / "warm-up", task, 0, "--steps", "1", checkout=checkout)

    def in_turns(
        self, task: str, seeds: int, cold: bool = False, with_sb3: bool = False
    ) -> tuple[list[Run], list[Run], list[Run]]:
        """Our runs of the default recipe, and the other checkout's and SB3's between them."""
        ours, theirs, sb3, name = [], [], [], "cold" if cold else "default"
        for seed in range(seeds):
            ours.append(train(self.out / name, task, seed, cold=cold))
            if self.against and seed < self.turns:
                folder = self.out / f"{name}-against"
                theirs.append(train(folder, task, seed, checkout=self.against, cold=cold))
            if with_sb3 and seed < self.turns:
                sb3.append(train(self.out / "ppo", task, seed, "--algorithm", "ppo"))
        return ours, theirs, sb3


def _share(what: str, ours: list[Run], theirs: list[Run], whose: str, most: float) -> Iterator[Row]:
    """The whole command's median CPU time, as a share of another's."""
    if theirs:
        cpu, their_cpu = (median(r.cpu_seconds for r in runs) for runs in (ours, theirs))
        yield f"{what}, over {whose}", f"{cpu / their_cpu:.3f}", str(most), cpu <= most * their_cpu


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.3f}" for value in values)


def _flows(task: str, runs: list[Run], **fields: Any) -> tuple[list[float], str]:
    flows = [
        traffic_gym.evaluate(task, r.folder, 1000, _SCORING_SEED, **fields)["flow"].mean
        for r in runs
    ]
    return flows, _listed(flows)


def pace_car(setup: Setup) -> Iterator[Row]:
    ours, theirs, sb3 = setup.in_turns("PaceCar", 5, with_sb3=True)
    rate, yardstick = (
        median(run.steps / run.training_cpu_seconds for run in runs) for runs in (ours, sb3)
    )
    yield "PaceCar, samples per second", f"{round(rate, -4):,.0f}", "", None
    yield "PaceCar, samples over SB3's", f"{rate / yardstick:.1f}", "24", rate >= 24 * yardstick
    yield from _share("PaceCar, the whole command", ours, sb3, "SB3's", 0.085)
    yield from _share("PaceCar, the whole command", ours, theirs, "the other's", 0.5)
    flows, _ = _flows("PaceCar", ours)
    yield "PaceCar, the lowest flow of five seeds", f"{min(flows):.3f}", "0.62", min(flows) >= 0.62


def cold_start(setup: Setup) -> Iterator[Row]:
    (ours, theirs, _), what = setup.in_turns("PaceCar", 1, cold=True), "PaceCar, with a cold cache"
    if not theirs:
        yield what, f"{ours[0].command_seconds:.1f} s", "", None
    yield from _share(what, ours, theirs, "the other's", 0.6)


def other_rings(setup: Setup) -> Iterator[Row]:
    for task, target in (("Bottleneck", 0.71), ("Cooperative", 1.0)):
        (ours, theirs, _), what = setup.in_turns(task, 3), f"{task}, training"
        seconds = median(run.training_cpu_seconds for run in ours)
        if theirs:
            other = median(run.training_cpu_seconds for run in theirs)
            measured = f"{seconds:.1f} s = {seconds / other:.2f} of the other's {other:.1f} s"
            yield what, measured, "0.5", seconds <= other / 2
        else:
            yield what, f"{seconds:.1f} s", "", None
        yield from _share(f"{task}, the whole command", ours, theirs, "the other's", 0.5)
        flows, text = _flows(task, ours)
        yield f"{task}, flow by seed", text, f"{target:.2f} on each", min(flows) >= target


def searches(setup: Setup) -> Iterator[Row]:
    for task in ("SmallRing", "Merge"):
        setup.warm_up(task)
        ours, theirs, _ = setup.in_turns(task, 3)
        yield from _share(f"{task}, the whole command", ours, theirs, "the other's", 0.5)
        for whose, runs in (("our", ours), ("the other's", theirs)):
            if runs:
                yield f"{task}, {whose} flow by seed", _flows(task, runs)[1], "", None


def every_task(setup: Setup) -> Iterator[list[str]]:
    for task in {name_and_version(name)[0]: name for name in TASKS}.values():  # The newest.
        replace(setup, against=None).warm_up(task)
        yield [task, f"{train(setup.out / 'every-task', task, 0).command_seconds:.0f}"]


def without_broadcast(setup: Setup) -> Iterator[Row]:
    out = setup.out / "no-broadcast"
    runs = [train(out, "PaceCar", seed, "--set", "broadcast=false") for seed in range(3)]
    flows, text = _flows("PaceCar", runs, broadcast=False)
    yield "PaceCar without the broadcast, flow by seed", text, "0.55", mean(flows) >= 0.55


def generalists(setup: Setup) -> Iterator[Row]:
    for task in generalist.RANGES:
        recipe = str(configs.FOLDER / "recipes" / "generalist" / f"{task}.toml")
        start = ["--start-from", "pretrained"] * (task == "Cooperative")
        runs = [
            train(setup.out / "generalist", task, seed, "--config", recipe, *start).folder
            for seed in (1, 2)
        ]
        policies = ["published", "pretrained", "generalist", *runs]  # Seed 0 is the one that ships.
        published, pretrained, *ours = generalist.flows(
            task, policies, generalist.SEED, 200 if task == "PaceCar" else 32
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


def motorway(setup: Setup) -> Iterator[Row]:
    speed = traffic_gym.evaluate("Motorway", "pretrained", 1000, _SCORING_SEED)["mean_speed"]
    yield "Motorway, pretrained's mean speed", str(speed), "3.45", speed.mean >= 3.45


def main() -> int:
    parts = {
        f.__name__: f
        for f in (
            pace_car,
            cold_start,
            other_rings,
            searches,
            without_broadcast,
            generalists,
            motorway,
        )
    }
    names = ["every_task", *parts]
    parser = argparse.ArgumentParser(prog="python -m perf.training", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/targets"))
    parser.add_argument("--only", choices=names, nargs="+", default=names)
    parser.add_argument("--against", type=other_checkout, metavar="CHECKOUT", help="an earlier one")
    parser.add_argument("--turns", type=int, default=3, help="its and SB3's most runs for one row")
    parser.add_argument("--store", action="store_true", help=STORE_HELP)
    arguments = parser.parse_args()
    setup = Setup(arguments.out, arguments.against, max(arguments.turns, 1))
    report = Report("python -m perf.training --store" if arguments.store else None)
    setup.warm_up("PaceCar")
    for name in arguments.only:
        if name == "every_task":
            report.table(
                "speed-training", ("Task", "Seconds to a trained agent"), every_task(setup)
            )
        else:
            report.targets(parts[name](setup), "speed-ppo" * (name == "pace_car"))
    return report.missed


if __name__ == "__main__":
    sys.exit(main())

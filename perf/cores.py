"""What more cores gain, in stepping and in training: `python -m perf.cores`.

Run it on an idle machine. At full length it takes about an hour.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import traffic_gym
from perf.commands import other_checkout, seconds_of, train
from perf.report import STORE_HELP, Report, Row, at_least
from perf.timing import in_turns, median_of, vector
from traffic_gym.core.job_pool import JobPool
from traffic_gym.engine.compiler.jit import entry_point, kernel
from traffic_gym.engine.runtime.launcher import on_threads
from traffic_gym.train.common.learner import Learner
from traffic_gym.train.runs.loop import make_learner
from traffic_gym.train.runs.plan import make_plan

_BATCHES = {
    "PaceCar": (1, 512, 4096, 16_384, 65_536),
    "Motorway": (1, 4, 32, 128, 1024, 65_536),
    "Merge": (64, 256, 4096),
    "OpenRoad": (4096,),
    "Convoy": (256, 4096),
    "Freeway": (16, 1024),
}
_THREADS = (2, 16, 64)
_SECONDS = 0.25  # Of stepping, for each thread count in a round.
_LONG_STEP = 1e-3
_WARM_UP = 15  # Generations in which the worker starts, and loads its kernels.
_PARTS = ("threads", "searches", "workers")
_SCORING_SEED = 10**12
_AT_ONCE = "--steps 1 --episodes 2 --train validation_episodes=2 --train imitation=0".split()  # noqa: SIM905


def threads(rounds: int) -> Iterator[Row]:
    """Speed over that of one thread, through the public `step` and with autoresets."""
    worst = dict.fromkeys(_THREADS, (np.inf, ""))
    for task, envs in ((task, envs) for task, sizes in _BATCHES.items() for envs in sizes):
        steppers = [vector(task, envs, threads=count) for count in (*_THREADS, 1)]
        step = [stepper.seconds(5) for stepper in steppers][-1] / 5
        *shared, alone = in_turns(dict.fromkeys(steppers, max(int(_SECONDS / step), 20)), rounds)
        name = f"{envs:,} {task} envs"
        for count, rate in zip(_THREADS, shared, strict=True):
            worst[count] = min(worst[count], (rate / alone, name))
        if envs / alone >= _LONG_STEP:
            yield at_least(f"{name}, two threads over one", shared[0] / alone, 1.8)
        if (task, envs) in (("Motorway", 1024), ("PaceCar", 65_536)):
            yield at_least(f"{name}, 16 threads over two", shared[1] / shared[0], 0.9)
    for count, (ratio, name) in worst.items():
        yield at_least(f"{count} threads over one, on the worst batch ({name})", ratio, 0.95)


def machine(rounds: int) -> Iterator[Row]:
    """Two processes that never wait for each other show the most that two cores can give."""
    for task, envs in (("Motorway", 1024), ("PaceCar", 65_536)):
        whole, half = vector(task, envs), vector(task, envs // 2)
        pipe, far_end = multiprocessing.Pipe()
        context = multiprocessing.get_context("spawn")
        other = context.Process(target=_serve, args=(far_end, task, envs // 2), daemon=True)
        other.start()
        ratios = []
        for _ in range(10 * rounds):
            started = time.perf_counter()
            pipe.send(20)
            half.seconds(20)
            pipe.recv()
            ratios.append((time.perf_counter() - started) / whole.seconds(20))
        other.kill()
        gain = 1 / statistics.median(ratios)
        yield f"{envs:,} {task} envs, two separate processes over one", f"{gain:.2f}", "", None


def _serve(pipe: Connection, task: str, envs: int) -> None:
    half = vector(task, envs)
    while True:
        pipe.send(half.seconds(pipe.recv()))


@kernel
def _nothing(setup: int, state: int, scratch: tuple[()], first: int, last: int) -> None:
    pass


def overhead(rounds: int) -> Iterator[Row]:
    """What sharing costs the calling thread, on a kernel that does nothing."""

    def microseconds(count: int, pause: float) -> float:
        arguments, times = (0, 0, (), 0, count), []
        call = entry_point(_nothing, arguments)
        call = on_threads(_nothing, arguments, [()] * count) if count > 1 else call
        for _ in range(100 * rounds):
            if pause:
                time.sleep(pause)
            started = time.perf_counter()
            call(*arguments)
            times.append(time.perf_counter() - started)
        return 1e6 * statistics.median(times)

    for state, pause in (("awake", 0), ("asleep", 0.02)):
        one, two, many = (microseconds(count, pause) for count in (1, 2, 64))
        what = f"Microseconds that sharing adds, with the threads {state}"
        yield f"{what}: for each call", f"{two - one:.1f}", "", None
        yield f"{what}: for each further thread", f"{(many - two) / 62:.2f}", "", None


class _GenerationEnded(Exception):
    pass


def _generation_seconds(learner: Learner) -> float:
    def stop(steps: int) -> None:
        raise _GenerationEnded

    started = time.perf_counter()
    with suppress(_GenerationEnded):
        learner.learn(stop)
    return time.perf_counter() - started


def searches(out: Path, rounds: int) -> Iterator[Row]:
    """One and two workers in short turns, so that a machine's drift slows both alike."""
    for task in ("Motorway", "RingRoad", "Freeway-v1"):
        plan = make_plan(task, {}, {"imitation": 0, "linear_first": 0}, 0)
        with JobPool(1) as one, JobPool(2) as two:
            learners = [make_learner(plan, {}, out, pool) for pool in (one, two)]
            turns = [[*map(_generation_seconds, learners)] for _ in range(_WARM_UP + 30 * rounds)]
        alone, shared = np.sum(turns[_WARM_UP:], axis=0)
        yield at_least(
            f"A generation of {task}'s recipe, two workers over one", alone / shared, 1.75
        )
    line = "tune Motorway --out rule.json --workers"
    seconds_of(f"{line} 1 --effort 0.001")  # It fills numba's caches.
    gain = median_of(lambda: seconds_of(f"{line} 1") / seconds_of(f"{line} 2"), rounds)
    yield at_least("The whole of `tune Motorway`, two workers over one", gain, 1.75)


def workers(out: Path, length: float, against: Path | None) -> Iterator[Row]:
    """Whole commands, with their start, validations and pictures. Motorway's is never shortened."""
    for task, share in (("Motorway", 1), ("RingRoad", length), ("Freeway-v1", length)):
        recipe = make_plan(task, {}, {}, 0).recipe
        checkpoints = f"checkpoints={max(round(share * recipe.checkpoints), 1)}"
        options = "--steps", str(round(share * recipe.steps)), "--train", checkpoints
        train(out / "warm-up", task, 0, *_AT_ONCE)  # It fills numba's caches.
        alone, shared = (
            train(out / str(n), task, 0, *options, "--workers", str(n)) for n in (1, 2)
        )
        what = f"`train {task}`" + f" with {share:.0%} of its steps" * (share != 1)
        gain = alone.command_seconds / shared.command_seconds
        yield at_least(f"{what}, two workers over one", gain, 1.75)
        if task == "Motorway" and against:
            train(out / "warm-up", task, 0, *_AT_ONCE, checkout=against)
            theirs = train(out / "against", task, 0, checkout=against)
            gain = theirs.command_seconds / shared.command_seconds
            yield at_least(f"{what}, over the other checkout's", gain, 3)
            ours, other = (
                traffic_gym.evaluate(task, run.folder, 1000, _SCORING_SEED)["mean_speed"].mean
                for run in (shared, theirs)
            )
            yield f"{what}, its mean speed", f"{ours:.3f}", f"{other:.3f}", ours >= other - 0.005


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m perf.cores", description=__doc__)
    parser.add_argument("--only", choices=_PARTS)
    parser.add_argument("--rounds", type=int, default=3, help="repeats behind each median")
    parser.add_argument("--length", type=float, default=1, help="the share of the longest runs")
    parser.add_argument("--against", type=other_checkout, metavar="CHECKOUT", help="an earlier one")
    parser.add_argument("--store", action="store_true", help=STORE_HELP)
    arguments = parser.parse_args()
    shortened = f" --length {arguments.length:g}" * (arguments.length != 1)
    command = f"python -m perf.cores{shortened}{' --against CHECKOUT' * bool(arguments.against)}"
    report = Report(f"{command} --store" if arguments.store else None)
    parts = [arguments.only] if arguments.only else _PARTS
    if "threads" in parts:
        rows = (row for part in (threads, machine, overhead) for row in part(arguments.rounds))
        report.targets(rows, "speed-threads")
    with TemporaryDirectory() as out:
        if "searches" in parts:
            report.targets(searches(Path(out), arguments.rounds), "speed-searches")
        if "workers" in parts:
            report.targets(workers(Path(out), arguments.length, arguments.against), "speed-workers")
    return report.missed


if __name__ == "__main__":
    sys.exit(main())

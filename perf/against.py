"""The speed of the envs and of `evaluate` over another checkout's, in turns, a process each."""

from collections.abc import Iterator
from contextlib import closing, nullcontext
from pathlib import Path

from perf.commands import THIS_CHECKOUT
from perf.process import Case, InSubprocess, has_avx512, on_one_core
from perf.report import Row, at_least, at_most
from perf.targets import DISTURBED, THROUGHPUT, first_steps
from perf.timing import ENVS, EPISODES, side_by_side

_STEPS, _SINGLE_STEPS, _EVALUATIONS = 1001, 50_000, 4
_CASES: dict[str, tuple[Case, int]] = {
    **{task: ((task, ENVS, {}), _STEPS) for task in (*THROUGHPUT, "RingRoad", "SmallRing")},
    "Convoy": (("Convoy", ENVS, {}), _STEPS // 5),
    "Freeway": (("Freeway", ENVS, {}), _STEPS // 25),
    "PaceCar, disturbed": (("PaceCar", ENVS, DISTURBED), _STEPS),
    "One PaceCar env": (("PaceCar", 0, {}), _SINGLE_STEPS),
    "One Convoy env": (("Convoy", 0, {}), _SINGLE_STEPS),
    "Motorway on two threads": (("Motorway", ENVS, {"threads": 2}), _STEPS),
    **{
        f"evaluate on {task}": ((task, EPISODES, None), _EVALUATIONS)
        for task in ("PaceCar", "RingRoad", "Motorway", "Merge")
    },
}


def rows(other: Path, rounds: int) -> Iterator[Row]:
    for avx2 in (False, True) if has_avx512() else (False,):
        for what, (case, steps) in _CASES.items():
            yield _row(what + ", with AVX2" * avx2, other, case, steps, rounds, avx2)
    for task in ("Motorway", "Merge", "Convoy", "Freeway"):
        ours, theirs = (first_steps(task, checkout, 1)[0] for checkout in (THIS_CHECKOUT, other))
        yield at_most(f"Compiling {task}, time over the other's", ours / theirs, 1, ".2f")


def _row(what: str, other: Path, case: Case, steps: int, rounds: int, avx2: bool) -> Row:
    with (
        nullcontext() if "threads" in (case[2] or ()) else on_one_core(),
        closing(InSubprocess(THIS_CHECKOUT, case, avx2)) as ours,
        closing(InSubprocess(other, case, avx2)) as theirs,
    ):
        rate, yardstick = side_by_side(ours, theirs, steps, rounds)
    return at_least(f"{what}, over the other's", rate / yardstick, 1)

"""Each task's steps per second, with this CPU's instructions and with AVX2, beside a peer."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

from perf import peers
from perf.commands import THIS_CHECKOUT
from perf.process import InSubprocess, has_avx512, on_one_core
from perf.stepper import Stepper
from perf.timing import ENVS, SHIPPED, in_turns, mean_cars
from traffic_gym.engine.factory.tasks import make_task

HEADER = ("Task", "Cars", "Steps per second", "With AVX2 only", "Times the fastest peer")


def rows(peer: str | None, rounds: int) -> Iterator[list[str]]:
    """AVX2's cell is empty on a CPU that has nothing wider, and the peer's if there is none."""
    for task in SHIPPED:
        episode = make_task(task, {}).config.horizon + 1  # With its autoreset and warm-up.
        with on_one_core(), ExitStack() as stack:
            steps: dict[Stepper, int] = {}
            for avx2 in (False, True) if has_avx512() else (False,):
                ours = InSubprocess(THIS_CHECKOUT, (task, ENVS, {}), avx2)
                steps[stack.enter_context(closing(ours))] = episode
            if peer:
                other = stack.enter_context(closing(peers.PEERS[peer]()))
                steps[other] = other.steps
            rates = in_turns(steps, rounds)
        narrow = _rounded(rates[1]) if has_avx512() else ""
        yield [
            task,
            f"{mean_cars(task):.0f}",
            _rounded(rates[0]),
            narrow,
            _rounded(rates[0] / rates[-1]) if peer else "",
        ]


def _rounded(number: float) -> str:
    """To two digits, which is all that a shared machine repeats."""
    return f"{float(f'{number:.2g}'):,.10g}"

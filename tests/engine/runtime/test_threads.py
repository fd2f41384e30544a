import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
import pytest

from tests.helpers import make_vec, rollout
from traffic_gym.engine.runtime import threads
from traffic_gym.engine.runtime.threads import BatchKernel


class State(NamedTuple):
    key: np.ndarray


@numba.njit  # As a user's: it allocates, may raise, and would hold the GIL.
def count_visits(setup, state, scratch, first, last, failing):
    for unit in range(first, last):
        if unit == failing:
            raise ValueError("a user's error")
        state.key[unit] += 1
        scratch[0][0] += 1
        scratch[1][0] += np.sqrt(np.arange(setup)).sum()


def counting(units, most_threads, work=2000):
    state = State(np.zeros(units, np.int64))
    scratches = [(np.zeros(1, np.int64), np.zeros(1)) for _ in range(most_threads)]
    bound = BatchKernel(count_visits, work, state, lambda n: scratches[:n], most_threads, (-1,))
    return bound, state.key, scratches


@pytest.mark.parametrize(("units", "count"), [(2, 2), (5, 64), (1001, 3), (1001, 64)])
def test_every_unit_is_done_once_whether_helpers_spin_or_sleep(units, count, all_threads):
    bound, visits, scratches = counting(units, count, work=20)
    for call in range(60):
        bound.call(-1)
        time.sleep(0.0001 * (call % 6))
    assert bound.threads == min(units, count)
    assert (visits == 60).all()
    assert sum(own[0][0] for own in scratches) == 60 * units


def test_every_helper_comes_to_work_in_its_own_scratch(all_threads):
    bound, _, scratches = counting(4000, 7)
    deadline = time.monotonic() + 60
    while not all(own[0][0] for own in scratches):
        assert time.monotonic() < deadline
        bound.call(-1)


@pytest.mark.parametrize("failing", [0, 500, 999])
def test_a_kernels_error_reaches_the_caller_and_the_pool_goes_on(failing, all_threads):
    bound, visits, _ = counting(1000, 4)
    with pytest.raises(ValueError, match="a user's error"):
        bound.call(failing)
    visits[:] = 0
    bound.call(-1)
    assert (visits == 1).all()


@pytest.mark.parametrize(("least_seconds", "used"), [(100, 1), (1e-12, 3)])
def test_only_cores_and_work_that_are_there_get_threads(least_seconds, used, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(threads, "LEAST_SECONDS", least_seconds)
    bound, *_ = counting(100, 64)
    bound.call(-1)
    assert bound.threads == used


def test_envs_can_step_on_threads_of_their_own_at_once(all_threads):
    def last_observations(count):
        return rollout(make_vec("Motorway", 40, threads=count), 50)[-1][0]

    expected = last_observations(1)
    with ThreadPoolExecutor(3) as users_threads:
        assert all(
            (found == expected).all() for found in users_threads.map(last_observations, [2, 3, 4])
        )
    helpers = threading.active_count()
    last_observations(2)
    assert threading.active_count() == helpers

import os
import threading
import warnings

import pytest

from traffic_gym import InputError
from traffic_gym.core import job_pool
from traffic_gym.core.job_pool import JobPool

HERE = os.getpid()


def process_ids(pool, jobs=4):
    """Those of a round in which this process waits, so that a worker takes the second job."""
    return set(pool.map(lambda: threading.Event().wait(0.1) or os.getpid(), [()] * jobs))


def test_slices_cover_the_items_in_whole_groups():
    assert JobPool(1).slices(100, 16) == [slice(0, 100)]
    assert JobPool(3).slices(100, 16) == [slice(0, 32), slice(32, 64), slice(64, 100)]
    assert JobPool(64).slices(20, 16) == [slice(0, 16), slice(16, 20)]
    assert JobPool(4).slices(100, 16, jobs=4) == [slice(0, 100)]


def test_workers_start_unasked_only_for_long_work_that_is_not_a_users(monkeypatch):
    monkeypatch.setattr(job_pool, "cores", lambda: 4)
    assert len(JobPool(None).slices(100, 1)) == 1
    monkeypatch.setattr(job_pool, "_SECONDS_ALONE", 0)
    assert len(JobPool(None).slices(100, 1)) == 4
    assert len(JobPool(None, users_code=True).slices(100, 1)) == 1
    assert len(JobPool(3, users_code=True).slices(100, 1)) == 3


def test_what_cannot_be_sent_is_done_here():
    with JobPool(2) as pool, pytest.warns(UserWarning, match="on one core.*pickle"):
        assert [*pool.map(lambda lock: lock.locked(), [(threading.Lock(),)] * 3)] == [False] * 3


def test_bad_numbers_are_refused():
    with pytest.raises(InputError, match="workers"):
        JobPool(0)
    with pytest.raises(InputError, match="Choose one"):
        JobPool(2, "tcp://127.0.0.1:1")


@pytest.mark.slow
def test_a_workers_warnings_errors_and_death():
    def job(number, fault, here=HERE):
        if number == 0:
            threading.Event().wait(0.1)
        elif fault == "warning":
            warnings.warn(f"job {number}", stacklevel=1)
        elif fault == "error":
            raise KeyError(number)
        elif os.getpid() != here:
            os._exit(3)
        return number

    with JobPool(2) as pool:
        (first,) = process_ids(pool) - {HERE}
        with pytest.warns(UserWarning, match="job 1"):
            assert [*pool.map(job, [(0, ""), (1, "warning")])] == [0, 1]
        with pytest.raises(KeyError):
            [*pool.map(job, [(0, ""), (1, "error")])]
        with pytest.warns(UserWarning, match="status 3. Its share was done here"):
            assert [*pool.map(job, [(n, "death") for n in range(4)])] == [0, 1, 2, 3]
        (second,) = process_ids(pool) - {HERE}
        assert second != first

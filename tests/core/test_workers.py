"""Workers start under any start method, and leave the user's process as it was."""

import signal

import pytest

from tests.helpers import run_python
from traffic_gym.core.workers import WorkerDiedError, cluster_workers, local_workers

ONE_JOB = """
from traffic_gym.core.workers import local_workers

def job():
    with local_workers(abs, 1, run_script=False) as submit:
        return submit(-3).result()
"""


def test_workers_start_inside_joblib():
    pytest.importorskip("joblib")
    code = "import joblib; print(joblib.Parallel(2)([joblib.delayed(job)()]))"
    assert run_python(ONE_JOB + code).strip() == "[3]"


def test_the_start_method_stays_open():
    code = "import multiprocessing as m; job(); m.set_start_method('spawn'); print('set')"
    assert run_python(ONE_JOB + code).strip() == "set"


@pytest.mark.skipif(not hasattr(signal, "pthread_sigmask"), reason="It has no signal masks.")
def test_ctrl_c_cannot_reach_a_worker_from_its_first_moment():
    with local_workers(signal.pthread_sigmask, 1, run_script=False) as submit:
        assert signal.SIGINT in submit(signal.SIG_BLOCK, ()).result()
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


def test_a_worker_that_cannot_start_gives_its_reason():
    with (
        pytest.raises(Exception, match="no number"),
        local_workers(Unloadable(), 1, run_script=False) as submit,
    ):
        submit().result()


@pytest.mark.slow
def test_a_scheduler_that_has_closed_is_named():
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 0, "processes": False, "dashboard_address": None, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **local) as cluster,
        cluster_workers(abs, cluster.scheduler_address) as submit,
    ):
        waiting = submit(-3)
        cluster.close()
        with pytest.raises(WorkerDiedError, match="has closed"):
            waiting.result(timeout=60)

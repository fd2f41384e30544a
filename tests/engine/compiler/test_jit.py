import pickle

import numpy as np
import pytest

from tests.helpers import run_python
from traffic_gym.kit import kernel, salt, uniform


def test_listing_the_tasks_does_not_load_numba():
    code = """
import contextlib, sys
from traffic_gym.cli import main
with contextlib.suppress(SystemExit):
    main(["list"])
print("numba" in sys.modules)"""
    output = run_python(code)
    assert "RingRoad" in output and output.endswith("False\n")


def test_the_kits_kernels_can_be_pickled_and_inspected():
    assert pickle.loads(pickle.dumps(salt)) is salt
    assert 0 <= uniform(1, index=2) < 1
    assert uniform.signatures and uniform.py_func.__name__ == "uniform"


def test_a_users_inner_kernel_can_print_what_ours_return(capsys):
    @kernel
    def show(key):
        print(uniform(salt(key, 0), 3))

    @kernel
    def outer(key):
        show(key)

    outer(np.uint64(5))
    assert float(capsys.readouterr().out) == uniform(np.uint64(salt(np.uint64(5), 0)), 3)


@pytest.mark.slow
def test_bounds_are_checked_in_inner_kernels_and_on_a_warm_cache(tmp_path):
    """CI counts on it. What is read lies outside the view, but inside its memory."""
    code = """
import numba, numpy as np
from traffic_gym.engine.compiler.noise import next_salts, uniform_of
halves, steps = np.zeros((2, 4), np.uint32)[:, :1], np.zeros(2, int)
inner = numba.njit(lambda halves: uniform_of(halves, 1, 0))
for call in (lambda: inner(halves), lambda: next_salts(steps.view(np.uint64), steps, halves)):
    try:
        call()
    except IndexError:
        print("caught")"""
    for checked, caught in (("0", 0), ("1", 2)):
        output = run_python(code, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_BOUNDSCHECK=checked)
        assert output.count("caught") == caught

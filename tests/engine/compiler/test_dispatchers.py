"""A later numba may lack the private classes that the shortcuts extend, or change them."""

import pytest

from tests.helpers import digest, run_python

UPGRADES = {
    "a class is gone": "del numba.core.caching.FunctionCache",
    "a class takes other arguments": """
class Changed(numba.core.codegen.JITCodeLibrary):
    def __init__(self, codegen, name, more): ...
numba.core.codegen.JITCodeLibrary = Changed""",
    "the cache takes other arguments": """
class Changed(numba.core.caching.FunctionCache):
    def __init__(self, function, more): ...
numba.core.caching.FunctionCache = Changed""",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("upgrade", "task", "callee"),
    [
        ("a class is gone", "Motorway", "CPUDispatcher"),
        ("a class takes other arguments", "Merge", "CPUDispatcher"),
        ("the cache takes other arguments", "Platoon", "_Callee"),
    ],
)
def test_kernels_fall_back_to_plain_njit_with_the_same_results(upgrade, task, callee, tmp_path):
    code = f"""
import numba
numba.njit(lambda: 1)()  # numba's own modules have taken what they need.
{UPGRADES[upgrade]}
from tests.helpers import digest
from traffic_gym.engine.compiler.noise import salt
print(digest("{task}"), type(salt._callee).__name__)"""
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).split() == [digest(task), callee]
    assert list(tmp_path.rglob("*.nbi"))

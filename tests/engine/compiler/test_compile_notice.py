import os
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")
SCRIPT = """
from traffic_gym.engine.compiler import dispatchers
from traffic_gym.engine.compiler import jit
dispatchers.PATIENCE = 0.001

@jit.kernel
def double(x):
    return 2 * x

double(1), double(1.0)
"""


@pytest.mark.slow
def test_compiling_is_told_once_and_only_at_a_terminal(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)

    def run(cache, errors):
        settings = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / cache)}
        return subprocess.run([sys.executable, script], stderr=errors, env=settings, check=True)

    def shown_at_a_terminal():
        ours, theirs = pty.openpty()
        with os.fdopen(ours, "rb", 0) as screen, os.fdopen(theirs, "wb", 0) as terminal:
            run("cache", terminal)
            terminal.write(b"$")
            shown = b""
            while not shown.endswith(b"$"):
                shown += screen.read(1000)
            return shown

    assert shown_at_a_terminal().count(b"is compiling") == 1
    assert shown_at_a_terminal() == b"$"
    assert run("another", subprocess.PIPE).stderr == b""

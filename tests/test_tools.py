"""The command lines of perf/ and checks/."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize(
    "line",
    ["perf --against . --store", "perf --against . --only tasks", "checks.papers --policy a"],
)
@pytest.mark.slow
def test_a_tools_option_is_honoured_or_refused(line):
    done = subprocess.run(
        [sys.executable, "-m", *line.split()], cwd=ROOT, capture_output=True, timeout=20
    )
    assert done.returncode == 2 and b"cannot go with" in done.stderr

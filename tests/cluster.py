import contextlib
import json
import subprocess
import sys

from tests.helpers import ROOT, wait_until


@contextlib.contextmanager
def cluster(folder):
    """A real scheduler, which lacks the package, and two workers, each in a folder of its own."""
    processes, address_file = [], folder / "scheduler.json"

    def start(name, module, *arguments):
        (folder / name).mkdir()
        lacking = "sys.modules['traffic_gym'] = None; " * (name == "scheduler")
        code = f"import sys; sys.path.append({str(ROOT)!r}); {lacking}"
        code += f"from distributed.cli.{module} import main; main()"
        command = [sys.executable, "-c", code, *arguments]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, cwd=folder / name, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "dask_scheduler", "--port", "0", "--scheduler-file", str(address_file))
        wait_until(
            lambda: address_file.exists() and address_file.read_text().rstrip().endswith("}")
        )
        address = json.loads(address_file.read_text())["address"]
        for name in ("first", "second"):
            start(name, "dask_worker", address, "--name", name, "--no-nanny", "--nthreads", "1")
        yield address, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()

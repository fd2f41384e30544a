"""Inspecting a policy's path: which training runs it holds, and whether it needs user code."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from traffic_gym.baselines.tuned_file import read_tuned
from traffic_gym.core.errors import InputError
from traffic_gym.storage.files import user_path
from traffic_gym.storage.run_folder import RUN_FILE, RunFolder


def folders_in(path: Path) -> list[Path]:
    """Return the training runs' folders in the folder that a sweep wrote."""
    return [file.parent for file in sorted(path.glob(f"[!.]*/{RUN_FILE}"))]


def runs_in(path: Path, any_fields: bool = False) -> dict[Path, dict[str, Any]]:
    """Read the run.json of a run, or of each run of a sweep. Only task and seed may differ.

    With `any_fields`, a task with other fields counts as another task.
    """
    first_by_task: dict[str, tuple[Path, dict[str, Any]]] = {}
    runs: dict[tuple[str, int], tuple[Path, dict[str, Any]]] = {}
    for folder in folders_in(path) or [path]:
        run = RunFolder(folder).read()
        start = run.get("start_from", {}).get("sha256")
        task, settings = run["env"], {**run["config"], **run["recipe"], "start_from": start}
        task += repr(sorted(run["config"].items())) * any_fields
        if not run["finished"]:
            raise InputError(f"{folder}: the run has not finished. Resume it, or give its weights.")
        first_folder, expected = first_by_task.setdefault(task, (folder, settings))
        if unequal := [k for k in settings | expected if settings.get(k) != expected.get(k)]:
            raise InputError(
                f"{first_folder} and {folder} differ in {unequal[0]}, so they are not runs of one "
                "agent. List each agent's runs under a name of its own."
            )
        runs.setdefault((task, run["seed"]), (folder, run))  # A repeated seed is the same run.
    return dict(runs.values())


def users_code_in(source: Any) -> Any:
    """Return `source` if using it may execute user code, or None for a baseline or weights."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = user_path(source)
    if path.suffix.lower() == ".json":
        with suppress(InputError):
            return source if ":" in read_tuned(path)["rule"] else None
    is_factory = ":" in path.name and not path.exists()
    return source if is_factory or path.suffix.lower() == ".zip" else None

"""The folder that a training run writes. docs/formats.md lists its files."""

import csv
import io
import json
import platform
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from traffic_gym.core.errors import InputError
from traffic_gym.storage import files
from traffic_gym.storage.files import Files
from traffic_gym.storage.tables import csv_text

FORMAT = 2
_CURVE_FORMAT = 1
RUN_FILE, POLICY_FILE, CURVE_FILE = "run.json", "policy.npz", "curve.csv"
EVALUATION_FILE, PICTURE_FILE, MODEL_FILE = "evaluation.json", "space-time.png", "model.zip"
CURVE_PICTURE_FILE, REPLAY_FILE, _START_FILE = "curve.png", "replay.html", "start.npz"
_CHECKPOINT_FILE, _PROGRESS_FILE = "checkpoint.zip", "progress.json"
_RESULT_FILES = POLICY_FILE, EVALUATION_FILE, PICTURE_FILE, MODEL_FILE, CURVE_PICTURE_FILE
_RUN_KEY_TYPES = {"env": str, "config": dict, "recipe": dict, "seed": int, "finished": bool}
_PACKAGES = ("traffic-gym", "gymnasium", "numpy", "numba", "stable-baselines3", "torch")


@dataclass
class Checkpoint:
    """A run's progress: its validation curve, and the best policy's and the learner's files."""

    curve: list[dict[str, float]] = field(default_factory=list)
    best: Files = field(default_factory=dict)
    learner: Files = field(default_factory=dict)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.logs = path / "tensorboard"

    @property
    def holds_run(self) -> bool:
        return (self.path / RUN_FILE).is_file()

    def read(self) -> dict[str, Any]:
        if not self.holds_run:
            raise InputError(f"{self.path}: not a run folder; it has no {RUN_FILE}.")
        run = files.read_json(self.path / RUN_FILE, FORMAT, _RUN_KEY_TYPES)
        if wrong := [key for key, kind in _RUN_KEY_TYPES.items() if not isinstance(run[key], kind)]:
            raise InputError(f"{self.path / RUN_FILE}: {wrong[0]} has the wrong type.")
        return run

    def rounding_note(self) -> str:
        """Return a note if the run took more steps than its recipe asked for, else ""."""
        asked = self.read()["recipe"]["steps"]
        taken = int(max((point["steps"] for point in self.curve()), default=0))
        note = f"The {asked:,} steps were rounded up to whole updates: {taken:,}.\n"
        return note if taken > asked else ""

    def curve(self) -> list[dict[str, float]]:
        """Return the rows of curve.csv, one for each validation, or [] if it cannot be read."""
        try:
            lines = (self.path / CURVE_FILE).read_text().splitlines()
            return [{k: float(v) for k, v in row.items()} for row in csv.DictReader(lines)]
        except (OSError, ValueError, TypeError):
            return []

    def policy_file(self) -> Path:
        if not self.read()["finished"] and not (self.path / POLICY_FILE).exists():
            raise InputError(f"{self.path}: the run has no policy yet. Continue it with --resume.")
        return self.path / POLICY_FILE

    def start_weights(self) -> bytes | None:
        """Return the weights that the run started from, or None."""
        return files.read_bytes(self.path / _START_FILE) if "start_from" in self.read() else None

    def check_kind(self) -> None:
        """Raise unless the path is unused, an empty folder or a run."""
        occupied = self.path.is_file() or any(self.path.glob("[!.]*"))
        if occupied and not self.holds_run:
            raise InputError(f"{self.path} is neither an empty folder nor a run. Choose another.")

    def check_free(self, overwrite: bool) -> None:
        if self.holds_run and not overwrite:
            raise InputError(
                f"{self.path} already holds a run. Choose another folder, "
                "or pass --resume or --overwrite."
            )

    def begin(self, plan: dict[str, Any], start: bytes | None) -> None:
        """Delete an earlier run's files. Save the settings (`plan`) and any `start` weights."""
        # Delete the curve first: if a spreadsheet has it locked, the earlier run stays intact.
        for name in (CURVE_FILE, _CHECKPOINT_FILE, *_RESULT_FILES, REPLAY_FILE, _START_FILE):
            (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.logs, ignore_errors=True)
        run = {"format": FORMAT, **plan, "versions": _versions(), "finished": False}
        self._write_run(run, start)

    def save(self, checkpoint: Checkpoint) -> None:
        """Write the checkpoint as one file, atomically, with the files derived from it."""
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            progress = {"format": FORMAT, "plan": self._plan(), "curve": checkpoint.curve}
            archive.writestr(_PROGRESS_FILE, json.dumps(progress))
            for part, contents in (("best", checkpoint.best), ("learner", checkpoint.learner)):
                for name, content in contents.items():
                    archive.writestr(f"{part}/{name}", content)
        contents = {**_derived_files(checkpoint), _CHECKPOINT_FILE: packed.getvalue()}
        self.write(contents, essential=False)  # The next save, or `finish`, writes them again.

    def write(self, contents: Mapping[str, bytes | str], essential: bool = True) -> None:
        files.write_files({self.path / name: data for name, data in contents.items()}, essential)

    def load(self) -> Checkpoint:
        path = self.path / _CHECKPOINT_FILE
        if not path.exists():
            return Checkpoint()
        try:
            with zipfile.ZipFile(path) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            progress = json.loads(members[_PROGRESS_FILE])
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise InputError(f"{path}: truncated, or not a checkpoint ({error}).") from None
        files.check_format(path, progress.get("format"), FORMAT)
        if progress.get("plan") != self._plan():
            raise InputError(f"{path}: it belongs to other settings than those in {RUN_FILE}.")
        best, learner = (
            {Path(name).name: data for name, data in members.items() if name.startswith(part)}
            for part in ("best/", "learner/")
        )
        return Checkpoint(progress["curve"], best, learner)

    def finish(self, checkpoint: Checkpoint) -> None:
        self.write(checkpoint.best)
        self.write({CURVE_FILE: _derived_files(checkpoint)[CURVE_FILE]}, essential=False)
        self._write_run({**self.read(), "finished": True})
        (self.path / _CHECKPOINT_FILE).unlink(missing_ok=True)

    def _plan(self) -> dict[str, Any]:
        run = self.read()
        return {key: run[key] for key in ("env", "config", "recipe", "seed")}

    def _write_run(self, run: dict[str, Any], start: bytes | None = None) -> None:
        self.write({**({_START_FILE: start} if start else {}), RUN_FILE: files.json_text(run)})


def _derived_files(checkpoint: Checkpoint) -> Files:
    return {**checkpoint.best, CURVE_FILE: csv_text(checkpoint.curve, _CURVE_FORMAT).encode()}


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions

"""Checksums of all that decides a benchmark's results, to tell whether it may resume."""

import json
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from hashlib import file_digest, sha256
from pathlib import Path

from traffic_gym import baselines, configs
from traffic_gym.benchmark.entries import Run
from traffic_gym.benchmark.suite import Suite
from traffic_gym.core.user_modules import import_users_module
from traffic_gym.engine.factory.copies import users_modules

_PACKAGE_SUFFIXES = (".py", ".npz", ".json", ".toml")  # Code, weights, tuned rules and records.


def fingerprint(suite: Suite, entries: Mapping[str, list[Run]]) -> dict[str, str]:
    """Return a checksum for each input of a benchmark, under the words that a message uses."""
    cases = [
        (case.name, case.group, case.task.config.model_dump(mode="json")) for case in suite.cases
    ]
    policies = [
        (name, [(run.label, file_checksum(_file_of(run))) for run in runs])
        for name, runs in entries.items()
    ]
    parts = {
        "traffic_gym": _package_checksums(),
        "the suite or its settings": suite._replace(cases=[])._asdict() | {"cases": cases},
        "a policy": policies,
    }
    return {words: sha256(json.dumps(part).encode()).hexdigest() for words, part in parts.items()}


def users_code_files(runs: Iterable[Run]) -> list[str]:
    """Return the files of the user's modules that have been imported so far."""
    packages = {module.partition(".")[0] for run in runs if (module := run.module)}
    return [str(sys.modules[name].__file__) for name in users_modules(packages) - {"__main__"}]


def file_checksum(path: str | Path | None) -> str | None:
    """Return the checksum of a file's content, or None if there is no file to read."""
    if path is not None:
        with suppress(OSError), Path(path).open("rb") as file:
            return file_digest(file, "sha256").hexdigest()
    return None


def _file_of(run: Run) -> str | Path | None:
    if run.module:
        with suppress(Exception):  # The benchmark lists a module that fails among its failures.
            return import_users_module(run.module, run.label).__file__
    return run.file


def _package_checksums() -> list[str | None]:
    """Hash the package's files, since a clone can change while its version stays the same."""
    # In a clone, the baselines and the configs lie outside the package's own folder.
    folders = Path(__file__).parents[1], Path(baselines.__file__).parent, configs.FOLDER
    files = (file for folder in folders for file in sorted(folder.rglob("*")))
    return [file_checksum(file) for file in files if file.suffix in _PACKAGE_SUFFIXES]

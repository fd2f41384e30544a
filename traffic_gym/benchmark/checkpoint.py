"""A benchmark's checkpoint: the evaluations that it has finished, from which it resumes.

The file holds JSON lines. The first is a header with the checksums of the benchmark's inputs, and
each of the others is one trial, which evaluates one policy on one case. Lines are only appended, so
a kill can damage only the last one.
"""

import io
import json
import os
import warnings
from base64 import b64decode, b64encode
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.benchmark.entries import Run
from traffic_gym.benchmark.fingerprint import file_checksum, fingerprint, users_code_files
from traffic_gym.benchmark.suite import Suite
from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.registry import env_id
from traffic_gym.evaluation.grid.trials import Trial, run_trials
from traffic_gym.evaluation.metrics.pooled import Pool
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.storage.files import check_format

FORMAT = 1
CHECKPOINT_FILE = "benchmark-checkpoint.jsonl"
_SET_ASIDE_FILE = "benchmark-checkpoint.old.jsonl"
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, EOFError, RecursionError)


class Content(NamedTuple):
    inputs: dict[str, str]  # The benchmark's `fingerprint`.
    code: dict[str, str | None]  # The checksums of the user's modules, by path.
    trials: dict[int, dict[str, Any]]  # By a trial's index, the fields of its `Evaluation`.
    size: int  # The bytes up to the first damaged line.


class Checkpoint:
    """Keeps a benchmark's finished trials in `folder`. `tell` gets a message if it resumes."""

    def __init__(self, folder: Path, tell: Callable[[str], None]) -> None:
        self.path, self._tell = folder / CHECKPOINT_FILE, tell
        self._header: dict[str, Any] | None = None  # None once the file has it.
        self._known_code: set[str] = set()
        self._is_writable = True

    def run_trials(
        self,
        suite: Suite,
        entries: Mapping[str, list[Run]],
        trials: Sequence[Trial],
        workers: int | None,
        scheduler: str | None,
    ) -> Generator[Evaluation | Exception, None, None]:
        """Yield each trial's result or error, in order. Only trials that were not kept are run."""
        inputs, runs = fingerprint(suite, entries), [r for own in entries.values() for r in own]
        kept = self._restore(inputs, trials)
        self._header = None if kept else {"format": FORMAT, "inputs": inputs}
        # Hash the code as soon as it is imported, in case it is edited while the benchmark runs.
        code = self._new_code(runs) if any(trial.owner for trial in trials) else {}
        missing = [trial for index, trial in enumerate(trials) if index not in kept]
        with closing(run_trials(missing, workers, scheduler)) as pending:
            for index, trial in enumerate(trials):
                outcome = kept[index] if index in kept else next(pending)
                # A failure is not kept, so that the trial is tried again.
                if index not in kept and isinstance(outcome, Evaluation):
                    code |= self._new_code(runs) if trial.owner else {}
                    self._append({"trial": index, "code": code, **_encode(outcome)})
                    code = {}
                yield outcome

    def remove(self) -> None:
        with suppress(OSError):
            self.path.unlink()

    def _restore(self, inputs: dict[str, str], trials: Sequence[Trial]) -> dict[int, Evaluation]:
        """Return the kept evaluations by trial, or set the file aside if they no longer hold."""
        if not self.path.exists():
            return {}
        if (content := read_checkpoint(self.path)) is None:
            return self._set_aside("its checkpoint is damaged")
        changed = [words for words, own in inputs.items() if content.inputs.get(words) != own]
        changed += [path for path, own in content.code.items() if file_checksum(path) != own]
        if changed:
            return self._set_aside(f"{changed[0]} has changed")
        kept = {
            index: Evaluation(env_id(trial.on.task.name), trial.on.task.config, **fields)
            for index, trial in enumerate(trials)
            if (fields := content.trials.get(index))
        }
        if task := _task_that_plays_differently(trials, kept):
            return self._set_aside(f"your code no longer gives the same episodes on {task}")
        os.truncate(self.path, content.size if kept else 0)
        self._known_code = set(content.code)
        if kept:
            self._tell(
                f"Resuming the interrupted benchmark in {self.path.parent}: "
                f"{len(kept)} of {len(trials)} evaluations are kept."
            )
        return kept

    def _set_aside(self, why: str) -> dict[int, Evaluation]:
        """Keep the file under another name, in case the new command was a mistake."""
        self.path.replace(self.path.with_name(_SET_ASIDE_FILE))
        warnings.warn(
            f"The interrupted benchmark in {self.path.parent} starts afresh, because {why}. "
            f"Its {self.path.name} is now {_SET_ASIDE_FILE}.",
            stacklevel=1,
        )
        return {}

    def _new_code(self, runs: list[Run]) -> dict[str, str | None]:
        paths = sorted(set(users_code_files(runs)) - self._known_code)
        self._known_code.update(paths)
        return {path: file_checksum(path) for path in paths}

    def _append(self, line: dict[str, Any]) -> None:
        if not self._is_writable:
            return
        lines, self._header = [self._header, line] if self._header else [line], None
        try:
            with self.path.open("ab") as file:
                file.write("".join(f"{json.dumps(one)}\n" for one in lines).encode())
        except OSError as error:  # The benchmark itself can still finish.
            self._is_writable = False
            problem = f"Cannot write {self.path}: {error.strerror}."
            warnings.warn(f"{problem} An interruption would lose the rest.", stacklevel=1)


def read_checkpoint(path: Path) -> Content | None:
    """Read a checkpoint up to its first damaged line. Return None if that is the header."""
    with path.open("rb") as file:
        try:
            header = json.loads(first := file.readline())
            number = header["format"]
        except _DAMAGE:
            return None
        check_format(path, number, FORMAT)
        if not isinstance(header.get("inputs"), dict):
            return None
        code, trials, size = {}, {}, len(first)
        with suppress(*_DAMAGE):
            while (text := file.readline()).endswith(b"\n"):
                line = json.loads(text)
                code.update(line["code"])
                trials[line["trial"]] = _decode(line)
                size += len(text)
    return Content(header["inputs"], code, trials, size)


def _task_that_plays_differently(
    trials: Sequence[Trial], kept: dict[int, Evaluation]
) -> str | None:
    """Replay the last kept trial of each user's code on each task, and name a task that differs.

    The checksum of a module does not cover what it reads, such as a file of weights.
    """
    last = {(trials[i].owner, trials[i].on.task.name): i for i in kept if trials[i].owner}
    with closing(run_trials([trials[index] for index in last.values()], workers=1)) as outcomes:
        for ((_, task), index), outcome in zip(last.items(), outcomes, strict=True):
            if isinstance(outcome, Exception) or _encode(outcome) != _encode(kept[index]):
                return task
    return None


def _encode(result: Evaluation) -> dict[str, Any]:
    return {
        "seeds": [result.seeds.start, result.seeds.stop],
        "samples": {metric: _to_text(values) for metric, values in result.samples.items()},
        "pairing": result.pairing,
        "pools": {
            metric: [_to_text(pool.totals), _to_text(pool.counts), pool.offset]
            for metric, (pool,) in result.pools.items()
        },
        "notes": result.notes,
        "bounds": {metric: [*map(str, ends)] for metric, ends in result.bounds.items()},
        "drives": None if result.drives is None else result.drives.tolist(),
        "is_no_control": result.is_no_control,
    }


def _decode(line: dict[str, Any]) -> dict[str, Any]:
    return {
        "seeds": range(*line["seeds"]),
        "samples": {metric: _from_text(text) for metric, text in line["samples"].items()},
        "pairing": tuple(line["pairing"]),
        "pools": {
            metric: (Pool(_from_text(totals), _from_text(counts), offset),)
            for metric, (totals, counts, offset) in line["pools"].items()
        },
        "notes": tuple(line["notes"]),
        "bounds": {metric: tuple(map(float, ends)) for metric, ends in line["bounds"].items()},
        "drives": None if line["drives"] is None else np.array(line["drives"]),
        "is_no_control": line["is_no_control"],
    }


def _to_text(values: ArrayLike) -> str:
    """Return an array's .npy file in Base64, which keeps its type and every bit, unlike JSON."""
    np.save(file := io.BytesIO(), values, allow_pickle=False)
    return b64encode(file.getvalue()).decode()


def _from_text(text: str) -> Array:
    return np.asarray(np.load(io.BytesIO(b64decode(text)), allow_pickle=False))

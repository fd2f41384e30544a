"""`replay`: policies' episodes as one HTML file that works offline."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from traffic_gym import baselines
from traffic_gym.core.errors import InputError, choose, whole_number
from traffic_gym.engine.batch.batch import Options
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env_and_start
from traffic_gym.evaluation.traces import run_recorder
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loader import load_and_warn, notes_on
from traffic_gym.storage.files import PathLike, user_path, write_files
from traffic_gym.storage.run_folder import REPLAY_FILE, RunFolder
from traffic_gym.viewer.clips import ClipRecorder
from traffic_gym.viewer.page import page_html
from traffic_gym.viewer.scene import bytes_a_step, check_replay_size, scene_of

_RUN_BYTES = 2**26  # Of the browser's memory. A sweep leaves a replay in each of its runs.
_RUN_STEPS = 1500
_PANEL_PIXELS, _BAR_PIXELS = 300, 110


@dataclass(frozen=True, repr=False)
class Replay:
    """The result of `replay`. A notebook shows it.

    Attributes:
        html: The whole page, which needs no other file and no network.
    """

    html: str
    _title: str
    _panels: int

    def save(self, path: PathLike) -> None:
        """Write the page to an .html file."""
        choose("replay file ending", Path(path).suffix, (".html", ".htm"))
        write_files({user_path(path): self.html})

    def __repr__(self) -> str:
        return f"<Replay of {self._title}; see save()>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's style and keys apart from the notebook's.
        style = f"width:100%;height:{_BAR_PIXELS + _PANEL_PIXELS * self._panels}px;border:0"
        return (
            f'<iframe title="Replay of {escape(self._title)}" style="{style}" allowfullscreen '
            f'sandbox="allow-scripts" srcdoc="{escape(self.html)}"></iframe>'
        )


def replay(
    env: EnvLike,
    policies: PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike] | None = None,
    seed: int = 0,
    options: Options = None,
    **fields: FieldValue,
) -> Replay:
    """Play one episode of each policy on the same noise, as a page for a browser or a notebook.

    Args:
        env: As in `evaluate`.
        policies: A policy as in `evaluate`, a list of them, or a dict that names them. None gives
            the first two reference baselines.
        seed: The episode is the one that `reset(seed=seed, options=options)` starts.
        options: Reset options, such as an exact start.
        **fields: Config fields. A lower `horizon` makes a smaller file.

    Example:
        traffic_gym.replay("Motorway", ["published", "expert"], seed=3).save("replay.html")
    """
    argument, start = read_env_and_start(env, fields, options)
    named = _by_name(baselines.default_names(argument.task)[:2] if policies is None else policies)
    loaded = {name: load_and_warn(policy, argument) for name, policy in named.items()}
    return replay_of(argument, loaded, seed, start)


def _by_name(policies: Any) -> dict[str, Any]:
    """Name each policy: by its key, by its own name or path, or else by its place in the list."""
    if isinstance(policies, Mapping):
        pairs = [(str(name), policy) for name, policy in policies.items()]
    else:
        is_one = isinstance(policies, str) or callable(policies)
        listed = [policies] if is_one or not isinstance(policies, Iterable) else policies
        pairs = [
            (os.fspath(one) if isinstance(one, str | os.PathLike) else f"policy {place}", one)
            for place, one in enumerate(listed, start=1)
        ]
    if not pairs:
        raise InputError("policies: there are none. Give at least one, or None for the baselines.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("policies: a name is given twice. Tell them apart with a dict.")
    return dict(pairs)


def replay_of(
    argument: EnvArgument, policies: Mapping[str, Any], seed: int, options: Options = None
) -> Replay:
    """Make the replay of policies that are loaded already."""
    task, seed, episodes = argument.task, whole_number("seed", seed, 0), []
    check_replay_size(task, len(policies))
    for name, policy in policies.items():
        recorder = run_recorder(argument, policy, seed, options, ClipRecorder)
        clip = recorder.clip(0, task.config.horizon)
        episodes.append({"name": name, "notes": notes_on(policy, task), "clip": clip})
    title = f"{task.name}: {', '.join(policies)}"
    data = {"replay": {"scene": scene_of(task, seed), "episodes": episodes}}
    return Replay(page_html(title, data), title, len(episodes))


def write_run_replay(folder: RunFolder, task: Task[Any], policies: Mapping[str, Any]) -> None:
    """Leave a replay in a run's folder. If it must be shortened or left out, only warn."""
    try:
        horizon = task.config.horizon
        steps = min(horizon, _RUN_STEPS, _RUN_BYTES // bytes_a_step(task, len(policies)) - 1)
        if steps < 1:
            raise InputError("the road has too many cars")
        short = with_fields(task, {"horizon": steps} if steps < horizon else {})
        folder.write({REPLAY_FILE: replay_of(EnvArgument(short), policies, 0).html})
    except Exception as error:  # The training is done, and no picture may put its result at risk.
        warnings.warn(f"{REPLAY_FILE} is left out: {error}", stacklevel=1)
    else:
        if steps < horizon:
            warnings.warn(
                f"{REPLAY_FILE} is shortened to {steps:,} of {horizon:,} steps. "
                "traffic-gym render makes a longer one.",
                stacklevel=1,
            )

"""Starting a run from trained weights."""

from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import numpy as np

from traffic_gym import guards
from traffic_gym.baselines.networks.network import Network, NetworkPolicy
from traffic_gym.core.errors import InputError, blaming, refused, require_extra
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces
from traffic_gym.policies.sb3_zip import added_inputs, check_own_actions, load_bare_model
from traffic_gym.policies.sources import Kind, kind_of
from traffic_gym.storage.files import PathLike, read_bytes
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train.common.recipe import RECIPES
from traffic_gym.train.common.training_roads import Practice

# A search that spreads as widely as from scratch would undo what it starts from.
_NEARBY = {"spread": 0.05, "extra_spread": 0.02}
_RATES = {"es": 0.02, "gradient": 0.005}


@dataclass(frozen=True)
class Start:
    """A weights file's content, and where it came from."""

    source: str
    weights: bytes

    @classmethod
    def read(cls, source: PathLike, task: Task[Any]) -> Self:
        """From a run folder, an SB3 zip, a weights file, or a baseline that is one."""
        own = {name.lower(): baseline for name, baseline in task.baselines().items()}
        with blaming("start_from"):
            path, kind = Path(source), kind_of(source, own)
            named = own[str(source).lower()] if kind is Kind.BASELINE else None
            if isinstance(named, Path):
                path = named
            elif named or kind is Kind.TUNED:
                raise InputError(f"{source} has no weights. For a rule, use the setting imitation.")
            elif kind is Kind.ZIP:
                return cls(str(source), _network_in_zip(path, task).to_bytes(task))
            elif kind is Kind.FOLDER:
                path = RunFolder(path).policy_file()
            return cls(str(source), read_bytes(path))

    def described(self) -> dict[str, str]:
        return {"source": self.source, "sha256": sha256(self.weights).hexdigest()}

    def settings(self, task: Task[Any], algorithm: str, asked: dict[str, Any]) -> dict[str, Any]:
        """The recipe settings that follow from these weights, with `asked` laid over them."""
        network, takes = self._network(task), RECIPES[algorithm].model_fields
        if algorithm in ("es", "gradient") and network.activation != "relu":
            raise refused(
                "algorithm", f"{algorithm} cannot go on from {network.activation} layers. Use cem."
            )
        if (network.head == "tanh") != (algorithm == "sac"):
            kind = f"weights with the head {network.head!r}"
            raise refused("algorithm", f"{algorithm} cannot go on from {kind}.")
        hidden = tuple(len(biases) for _, biases in network.layers[:-1])
        fixed: dict[str, Any] = {"hidden": hidden, "start_fast": False, "imitation": 0}
        fixed |= {"separate": False, "linear_first": 0.0}
        if network.means.width:
            fixed |= network.means.settings(task.observation_names)
        for name, value in fixed.items():
            if not np.array_equal(asked.get(name, value), value):
                raise refused(name, f"the weights to start from decide this: it is {value}.")
        nearby = _NEARBY | {"learning_rate": _RATES[algorithm]} if algorithm in _RATES else _NEARBY
        return {name: v for name, v in {**fixed, **nearby}.items() if name in takes} | asked

    def network(self, practice: Practice) -> Network:
        """The network with the inputs of `practice`, acting as it did."""
        network, told = self._network(practice.real), practice.told
        if network.means != practice.means:  # It has none: `settings` saw to that.
            outputs = practice.real.action_kind.outputs
            network = network.widened(practice.observed, practice.means.width, outputs)
            network = replace(network, means=practice.means)
        if read := [c for c in practice.ignored if network.layers[0][0][c].any()]:
            name = practice.real.observation_names[read[0]]
            raise refused("ignored", f"the weights to start from read {name}. Leave it out.")
        if network.told == told:
            return network
        if network.told.names and practice.is_random:
            raise refused(
                "randomize",
                f"the weights have the context {network.told._asdict()}. Draw it, with told=true.",
            )
        (weights, biases), *later = network.for_config(practice.usual.config).layers
        weights = np.pad(weights, ((0, len(told.names)), (0, 0)))
        return replace(network, layers=((weights, biases), *later), told=told)

    def _network(self, task: Task[Any]) -> Network:
        policy = NetworkPolicy.from_bytes(self.weights, self.source, task)
        if policy.sees_base and task.entry.observer:
            raise InputError(f"{self.source}: it reads other columns than {task.name} shows.")
        if policy.actor != task.entry.actor:
            raise InputError(f"{self.source}: it does not give {task.name}'s own actions.")
        return policy.network


def _network_in_zip(path: Path, task: Task[Any]) -> Network:
    require_extra("train", "Starting from an SB3 zip", "stable_baselines3")
    from traffic_gym.train.sb3_networks import export

    check_own_actions(path, task)
    model, (means, told) = load_bare_model(path, task), added_inputs(path)
    with blaming(path):
        if model.action_space != spaces.action_space(task, 1):
            raise InputError(f"it takes {model.action_space}, not one {task.name} car's action.")
        if guards.trained_on_changed_observations(model, task):
            raise InputError("it was trained on normalised or otherwise changed observations.")
        return replace(export(model), told=told, means=means)

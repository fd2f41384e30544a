"""The trained weights that a run starts from (`start_from`), and the settings that they imply."""

from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import numpy as np

from traffic_gym import guards
from traffic_gym.baselines.networks.network import Network, NetworkPolicy
from traffic_gym.core.errors import InputError, prefix_errors, refused, require_extra
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces
from traffic_gym.policies.sb3_zip import added_inputs, check_own_actions, load_bare_model
from traffic_gym.policies.sources import Kind, kind_of
from traffic_gym.storage.files import PathLike, read_bytes, user_path
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train.common.recipe import RECIPES
from traffic_gym.train.common.training_roads import TrainingRoads

# Defaults for fine-tuning. Searching as widely as from scratch would undo the trained weights.
_FINE_TUNE_SPREADS = {"spread": 0.05, "extra_spread": 0.02}
_FINE_TUNE_RATES = {"es": 0.02, "gradient": 0.005}


@dataclass(frozen=True)
class Start:
    """A weights file's content, and where it came from."""

    source: str
    weights: bytes

    @classmethod
    def read(cls, source: PathLike, task: Task[Any]) -> Self:
        """Read the weights of a run folder, an SB3 zip, a weights file or a trained baseline."""
        baselines = {name.lower(): baseline for name, baseline in task.baselines().items()}
        with prefix_errors("start_from"):
            path, kind = user_path(source), kind_of(source, baselines)
            named = baselines[str(source).lower()] if kind is Kind.BASELINE else None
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
        """Return the recipe settings that these weights imply, overridden by `asked`."""
        network, known = self._network(task), RECIPES[algorithm].model_fields
        if algorithm in ("es", "gradient") and network.activation != "relu":
            kind = f"{network.activation} layers"
            raise refused("algorithm", f"{algorithm} cannot go on from {kind}. Use cem.")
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
        rate = (
            {"learning_rate": _FINE_TUNE_RATES[algorithm]} if algorithm in _FINE_TUNE_RATES else {}
        )
        implied = fixed | _FINE_TUNE_SPREADS | rate
        return {name: value for name, value in implied.items() if name in known} | asked

    def network(self, roads: TrainingRoads) -> Network:
        """Return the network, adapted to the run's inputs without changing its actions."""
        network, context = self._network(roads.real), roads.told
        if network.means != roads.means:  # It has no running means, or the run would share them.
            outputs = roads.real.action_kind.outputs
            network = network.widen(roads.observed, roads.means.width, outputs)
            network = replace(network, means=roads.means)
        if read := [c for c in roads.ignored if network.layers[0][0][c].any()]:
            name = roads.real.observation_names[read[0]]
            raise refused("ignored", f"the weights to start from read {name}. Leave it out.")
        if network.told == context:
            return network
        if network.told.names and roads.is_random:
            problem = f"the weights have the context {network.told._asdict()}."
            raise refused("randomize", f"{problem} Draw it, with told=true.")
        (weights, biases), *later = network.for_config(roads.nominal.config).layers
        weights = np.pad(weights, ((0, len(context.names)), (0, 0)))
        return replace(network, layers=((weights, biases), *later), told=context)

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
    model, (means, context) = load_bare_model(path, task), added_inputs(path)
    with prefix_errors(path):
        if model.action_space != spaces.action_space(task, 1):
            raise InputError(f"it takes {model.action_space}, not one {task.name} car's action.")
        if guards.trained_on_changed_observations(model, task):
            raise InputError("it was trained on normalised or otherwise changed observations.")
        return replace(export(model), told=context, means=means)

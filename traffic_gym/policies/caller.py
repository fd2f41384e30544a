"""Calling a function, a torch module or an SB3 model with the inputs that it expects."""

import inspect
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from traffic_gym import guards
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.cars import ABSENT
from traffic_gym.envs.spaces import MASKED
from traffic_gym.guards import ReadWatch
from traffic_gym.policies.agent import Agent, accepts_shape, expected_shape
from traffic_gym.policies.runners import BatchRunner, EnvRunner, Runner


def is_torch_module(policy: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def _action_key(policy: Any) -> tuple[str, ...] | None:
    """Return the key under which a TensorDict policy writes its action, or None for any other."""
    modules = sys.modules.get("tensordict.nn")
    if modules is None or not isinstance(policy, modules.TensorDictModuleBase):
        return None
    keys = [key if isinstance(key, tuple) else (key,) for key in policy.out_keys]
    if keys == [("action",)] and len(policy.in_keys) == 1:  # It takes a tensor, as any module.
        return None
    return next((key for key in keys if key[-1] == "action"), None)


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return {}


class PolicyCaller:
    """Reshapes a runner's observations for a policy, calls it, and keeps its recurrent state."""

    def __init__(self, agent: Agent, runner: Runner, watch: ReadWatch) -> None:
        self._action_key = _action_key(agent.policy)
        agent = replace(agent, rows=True) if self._action_key else agent
        self._agent, self._runner, self._watch = agent, runner, watch
        self._policy: Any = agent.policy
        self._predicts = hasattr(agent.policy, "predict")
        self._is_module = is_torch_module(agent.policy)
        self._cars = sum(batch.size * batch.task.agents for batch in runner.batches)
        self._reads_base = False  # Whether it needs the road's observation, not a variant's.
        if isinstance(runner, BatchRunner):
            self._fit_to_batch(runner.batch)
        else:
            self._fit_to_env(runner)
        policy, task = agent.policy, runner.task
        choices = getattr(getattr(policy, "action_space", None), "n", task.action_count)
        mismatch = choices != task.action_count and not agent.wrap
        if mismatch and (hint := task.hint_for_actions(choices)):
            raise InputError(
                f"policy: it has {choices} actions, and {task.name} {task.action_count}.{hint}"
            )
        is_model = self._predicts or self._is_module
        samples = policy.samples if isinstance(policy, Policy) else is_model
        if not agent.deterministic and not samples:
            raise InputError(
                "deterministic: only an SB3 model or a torch module can be told to sample. "
                "Baselines, functions and weights act as they are; of a run, use model.zip."
            )
        called = getattr(policy, "forward", None) if self._is_module else policy
        parameters = _parameters(getattr(policy, "predict", called))
        self._takes_starts = "episode_start" in parameters
        self._takes_masks = self._wants_masks(parameters.get("action_masks"))
        sees_new_cars = self._predicts or self._takes_starts or self._action_key
        if task.has_slots and not sees_new_cars and self._has_memory():
            warnings.warn(
                f"policy: on {task.name} a new car takes over the row of one that has left, and "
                "would inherit any memory that the policy keeps for that row. Give the policy a "
                "parameter episode_start, and clear the memory of the rows where it is true.",
                stacklevel=1,
            )

    def _wants_masks(self, parameter: inspect.Parameter | None) -> bool:
        """Return whether the policy's parameter `action_masks` is to get the road's masks.

        A policy that learnt without these masks may favour a masked action, and would then act
        differently. So a function's optional parameter gets none, and nor does such an SB3 model.
        """
        policy, task = self._policy, self._runner.task
        if parameter is None:
            return False
        has_roads_actions = self._choices == task.action_count
        if parameter.default is parameter.empty:
            if not has_roads_actions:
                raise InputError("policy: it needs action_masks, but wrappers change the actions.")
            return True
        if not (self._predicts and self._choices and has_roads_actions):
            return False
        if getattr(policy, "num_timesteps", 0) and not hasattr(policy.action_space, MASKED):
            note = "policy: it was not trained on make_sb3_env's action masks, so it gets none."
            warnings.warn(note, stacklevel=1)
            return False
        return True

    def _has_memory(self) -> bool:
        """Return whether a function or a torch module has a `reset`, or a recurrent layer."""
        if self._is_module:
            from traffic_gym.policies import torch_modules

            if torch_modules.is_recurrent(self._policy):
                return True
        return hasattr(self._policy, "reset")

    def _fit_to_batch(self, batch: Batch) -> None:
        task, expected = batch.task, expected_shape(self._policy)
        if isinstance(self._policy, Policy):
            self._policy = self._policy.fitted_to(task)
            self._reads_base = self._policy.sees_base and bool(task.entry.observer)
        one_car = task.observation_shape
        if hasattr(self._policy, "get_env") and expected not in (one_car, (task.agents, *one_car)):
            raise InputError(
                f"policy: it takes observations of shape {expected}, but {task.name} has "
                f"{task.agents} of shape {one_car}. {guards.WRAP_HINT}"
            )
        guards.check_model(self._policy, task)
        # A model that was trained on one row per car must be called that way too.
        self._row_per_car = self._agent.rows or task.agents == 1 or expected == one_car
        self._units, self._choices = batch.size, task.action_count
        self._action_size = batch.no_actions.size

    def _fit_to_env(self, runner: EnvRunner) -> None:
        agent, adapter, task = self._agent, runner.adapter, runner.task
        shape, expected = adapter.observation_space.shape or (), expected_shape(agent.policy)
        if isinstance(self._policy, Policy):
            guards.check_unscaled(adapter.outermost, adapter.observation_space, task)
            self._policy = self._policy.fitted_to(task, runner.shells)
        elif not agent.wrap and guards.changing_layer(adapter.env) is None:
            guards.check_model(self._policy, task)
        else:
            guards.check_columns(self._policy, task)
        unit_is_road = task.agents > 1 and adapter.units == runner.roads
        # In a stack of as many frames as cars, the frame axis can be mistaken for the car axis.
        ambiguous = isinstance(adapter.env, gymnasium.Env) and shape[1:2] == (task.agents,)
        is_stack = ambiguous and shape[1:] != task.observation_shape
        has_cars = shape[:1] == (task.agents,) and not is_stack
        self._row_per_car = unit_is_road and has_cars and (agent.rows or expected == shape[1:])
        wrong_shape = hasattr(self._policy, "get_env") and not accepts_shape(self._policy, shape)
        if ((unit_is_road and agent.rows) or wrong_shape) and not self._row_per_car:
            wanted = f"observations of shape {expected}" if expected else "a row a car"
            raise InputError(
                f"policy: it takes {wanted}, but the env's have {shape}. {guards.WRAP_HINT}"
            )
        guards.warn_of_moving_statistics(adapter.outermost)
        self._units, self._choices = adapter.units, adapter.choices
        self._action_size = adapter.action_size

    def start(self, obs: Any, seed: int) -> None:
        """Reset the policy's state for new episodes, whose first observations are `obs`."""
        policy, runner = self._policy, self._runner
        bare_obs = obs
        if isinstance(runner, EnvRunner):
            bare_obs = np.concatenate([batch.observations() for batch in runner.batches])
        self._normalizer = guards.normalizer_for(policy, obs, bare_obs, runner.task)
        self._state: Any = None
        self._car_ids: Array | None = None
        if self._action_key:
            from traffic_gym.policies.tensordict_modules import TensorDictCaller

            settings = self._action_key[:-1], self._choices, self._agent.deterministic
            self._tensordict_caller = TensorDictCaller(policy, runner, *settings)
        with self._watch.copy():  # Use a copy, so that an env reset here is not taken as its own.
            if hasattr(policy, "reseed"):
                policy.reseed(seed)
            if hasattr(policy, "reset"):
                policy.reset()
        if isinstance(policy, Policy) and isinstance(runner, BatchRunner):
            policy.begin(runner.batch.roads.state)

    def __call__(self, obs: Any) -> Any:
        if self._reads_base and isinstance(self._runner, BatchRunner):
            obs = self._runner.batch.base_observations()
        if self._row_per_car:
            obs = obs.reshape(-1, *obs.shape[2:])
        rows = len(obs) if self._row_per_car else self._units
        if self._normalizer is not None:
            obs = self._normalizer.normalize_obs(obs)
        with self._watch:
            actions = self._call_policy(obs, rows)
        actions = actions.detach().cpu().numpy() if hasattr(actions, "detach") else actions
        kind = self._runner.task.action_kind
        one_per_row = rows > self._units and np.size(actions) == rows * kind.numbers
        if one_per_row and kind.axes and np.shape(actions)[-1:] != kind.axes:
            return actions  # The axes are swapped, and the batch will raise the error.
        return np.reshape(actions, (self._units, -1, *kind.axes)) if one_per_row else actions

    def _call_policy(self, obs: Any, rows: int) -> Any:
        policy, deterministic = self._policy, self._agent.deterministic
        if self._action_key:
            return self._tensordict_caller(obs, self._episode_starts(rows))
        extras = {}  # Each has a row for every car.
        if self._takes_masks:
            runner = self._runner
            masks = [batch.action_masks(runner.hold) for batch in runner.batches]
            extras["action_masks"] = runner.by_row(masks)
        if self._predicts:
            starts = self._episode_starts(rows)
            flat = {name: values.reshape(rows, -1) for name, values in extras.items()}
            actions, self._state = policy.predict(
                obs, state=self._state, episode_start=starts, deterministic=deterministic, **flat
            )
            return actions
        if self._takes_starts:
            extras["episode_start"] = self._episode_starts(self._cars)
        if rows < self._cars:
            extras = {name: x.reshape(rows, -1, *x.shape[1:]) for name, x in extras.items()}
        if self._is_module:
            from traffic_gym.policies import torch_modules

            sizes = self._action_size, self._choices
            return torch_modules.act(policy, obs, extras, *sizes, deterministic)
        return policy(obs, **extras)

    def _episode_starts(self, rows: int) -> Array:
        """Return SB3's `episode_start` for each row. It is also set when a new car takes a row."""
        runner, before = self._runner, self._car_ids
        is_stateless = isinstance(self._policy, Policy) and self._state is None
        if before is not None and (is_stateless or not runner.task.has_slots):
            return np.zeros(rows, bool)
        if isinstance(self._policy, Policy):  # Its state always has one row per car.
            rows = self._cars
        if not (runner.task.has_slots and rows == self._cars):
            self._car_ids = np.full(rows, ABSENT)
        else:
            self._car_ids = runner.by_row([batch.car_ids() for batch in runner.batches])
        if before is None:
            return np.ones(rows, bool)
        return (self._car_ids != before) & (self._car_ids != ABSENT)


@contextmanager
def repeatable(agent: Agent, seed: int) -> Iterator[None]:
    """Seed the global generators that SB3 and torch sample from, and restore them afterwards."""
    torch = sys.modules.get("torch")
    if agent.deterministic or torch is None:
        yield
        return
    saved = np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng():
        torch.manual_seed(seed % 2**63)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if space := getattr(agent.policy, "action_space", None):
            space.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(saved)  # noqa: NPY002

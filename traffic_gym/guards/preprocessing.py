"""Telling whether a policy was trained on something else than the bare road shows."""

import copy
import warnings
from enum import Enum, auto
from typing import Any

import gymnasium
import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import BatchEnv
from traffic_gym.engine.task.task import Task
from traffic_gym.guards.layers import Role, insides, layers_of

_NEXT_TO_NOTHING = 1e-3


class Inputs(Enum):
    OWN = auto()  # The road's own; or nothing suggests otherwise.
    NORMALISED = auto()
    IN_DOUBT = auto()  # It had a VecNormalize, which may have scaled only the rewards.


def inputs_of(model: Any, task: Task[Any], own: Array | None = None) -> Inputs:
    """Judged by the first trace that tells. `own` are observations of the road, if at hand."""
    if not hasattr(model, "_last_original_obs"):
        return _by_gradients(model, own) or Inputs.OWN
    last, original = model._last_obs, model._last_original_obs
    if not isinstance(original, np.ndarray):  # It never had a VecNormalize.
        unbounded = np.isinf(getattr(model.observation_space, "high", 1)).all()
        return Inputs.NORMALISED if unbounded and _out_of_range(last) else Inputs.OWN
    if _out_of_range(last):
        return Inputs.NORMALISED
    # Off-policy algorithms keep originals with or without a VecNormalize.
    on_policy, ours = hasattr(model, "rollout_buffer"), _features_module(model.policy)
    return (
        _by_last_observations(last, original, task)
        or _by_gradients(model.policy, original)
        or (Inputs.IN_DOUBT if on_policy and not ours.startswith("traffic_gym.") else Inputs.OWN)
    )


def _out_of_range(observations: Any) -> bool:
    return isinstance(observations, np.ndarray) and np.abs(observations).max() > 1


def _by_last_observations(last: Any, original: Array, task: Task[Any]) -> Inputs | None:
    """`load` with an env clears the last ones. The originals may be of another moment."""
    if not isinstance(last, np.ndarray):
        return None
    if (np.abs(last) == 1).any() or np.isin(last[last != 0], original).any():
        return Inputs.OWN
    if _share_in_cells(original, task) < 0.5:  # These observations are unrounded, or noisy.
        return None
    return Inputs.OWN if _share_in_cells(last, task) else Inputs.NORMALISED


def _share_in_cells(observations: Array, task: Task[Any]) -> float:
    if task.entry.observer or observations.shape[-1] % len(task.features):
        return 0
    observations = observations.reshape(-1, len(task.features))  # Frames may be stacked.
    cells = (observations + 1) / task.feature_scales()
    whole = (np.abs(cells - np.rint(cells)) < 1e-4)[~np.isin(observations, (-1, 0, 1))]
    return whole.sum() / max(whole.size, 1)


def _by_gradients(policy: Any, own: Array | None) -> Inputs | None:
    """A column that is always -1 or 1 tells, through the optimizer's mean squared gradients.

    Its weights get the same as the biases. Normalised, it is 0, and they get next to none.
    """
    if own is None or not (squares := _first_squared_gradients(policy)):
        return None
    weights, biases = squares
    if not biases.any() or own.size % weights.shape[1]:
        return None
    at_an_end = (np.abs(own.reshape(-1, weights.shape[1])) == 1).all(axis=0)
    if (weights.sum(axis=0)[at_an_end] < _NEXT_TO_NOTHING * biases.sum()).any():
        return Inputs.NORMALISED
    alike = np.abs(weights - biases[:, None]).sum(axis=0) < _NEXT_TO_NOTHING * biases.sum()
    return Inputs.OWN if alike.any() else None


def _first_squared_gradients(policy: Any) -> tuple[Array, Array] | None:
    """Of the weights and the biases of the layer that takes the observation as it is."""
    if not _features_module(policy).startswith("stable_baselines3."):
        return None
    kept = getattr(getattr(policy, "optimizer", None), "state", {})
    named = dict(policy.named_parameters())
    for name, weights in named.items():
        if weights.ndim == 2 and weights.shape[1] == np.prod(policy.observation_space.shape or 0):
            both = (kept.get(p, {}) for p in (weights, named.get(name.replace("weight", "bias"))))
            first, second = (state.get("exp_avg_sq", state.get("square_avg")) for state in both)
            if first is not None and second is not None and second.ndim == 1:
                return first.cpu().numpy(), second.cpu().numpy()
            break
    return None


def _features_module(policy: Any) -> str:
    """Where its features extractor is from. This package's own scales its inputs itself."""
    return getattr(getattr(policy, "features_extractor_class", None), "__module__", "")


_TRIAL_STEPS = 1000
WAY_ROUND = "Declare its preprocessing with traffic_gym.Agent(model, wrap=lambda env: ...)."


def check_model(model: Any, task: Task[Any]) -> None:
    """Refuse an SB3 model whose preprocessing would be left out. Other policies pass."""
    env = model.get_env() if hasattr(model, "get_env") else None
    if env is None:
        if trained_on_changed_observations(model, task):
            raise InputError(
                "policy: this model was trained on normalised or otherwise changed observations, "
                "and does not hold what changed them (for VecNormalize, a file of its own). "
                + WAY_ROUND
            )
    elif name := changing_layer(env, applied=model.get_vec_normalize_env()):
        raise InputError(f"policy: this model was trained under {name}. {WAY_ROUND}")
    check_columns(model, task)


def check_columns(model: Any, task: Task[Any]) -> None:
    """Refuse a live model whose own env shows other columns, as a variant may."""
    layers = layers_of(model.get_env()) if hasattr(model, "get_env") else ()
    trained = next((env._batch.task for env, _ in layers if isinstance(env, BatchEnv)), None)
    if trained and trained.observation_names != task.observation_names:
        raise InputError(
            f"policy: this model was trained on what {trained.name} shows, not {task.name}."
        )


def normalizer_for(model: Any, seen: Any, own: Array, task: Task[Any]) -> Any:
    """The VecNormalize that a model holds, unless `seen` is no longer the road's `own`.

    A model that needs one and has none is refused.
    """
    is_sb3 = hasattr(model, "get_env") or hasattr(model, "features_extractor_class")
    if not is_sb3 or not _shows(seen, own):
        return None
    normalizer = getattr(model, "get_vec_normalize_env", lambda: None)()
    if normalizer is not None and normalizer.norm_obs:
        if getattr(normalizer.obs_rms, "count", 1) < 1 <= model.num_timesteps:
            note = "This model's VecNormalize is new. Load the one that it was trained under."
            warnings.warn(note, stacklevel=1)
        return normalizer
    inputs = inputs_of(model, task, own)
    if inputs is Inputs.NORMALISED:
        raise InputError(f"policy: this model was trained on normalised observations. {WAY_ROUND}")
    if inputs is Inputs.IN_DOUBT and normalizer is None:
        warnings.warn(
            "This model was trained under a VecNormalize that it no longer holds. If that "
            f"normalised the observations, this score is wrong. {WAY_ROUND}",
            stacklevel=1,
        )
    return None


def _shows(seen: Any, own: Array) -> bool:
    """Whether wrappers have left the road's numbers unscaled. They may stack, drop or add some."""
    if seen is own:
        return True
    if not isinstance(seen, np.ndarray) or np.abs(seen).max() > 1:
        return False
    return bool(np.isin(seen[seen != 0], own).any() or not (seen.any() or own.any()))


def trained_on_changed_observations(model: Any, task: Task[Any]) -> bool:
    """Judged by what an SB3 model saves: its space, and its traces of what it saw."""
    space = getattr(model, "observation_space", None)
    if not isinstance(space, gymnasium.spaces.Box):
        return False
    if not hasattr(model, "_last_original_obs"):  # Of a model's policy, only the space is known.
        return hasattr(model, "features_extractor_class") and bool(np.isinf(space.high).all())
    if (space.low != -1).any() or (space.high != 1).any():
        return True
    return inputs_of(model, task) is Inputs.NORMALISED


def changing_layer(env: Any, applied: Any = None) -> str | None:
    """The name of a layer that changes what a policy sees or does, other than `applied`."""
    layer = next(layers_of(env))
    if layer.role is not Role.UNKNOWN or env is applied:
        return next(filter(None, (changing_layer(inner, applied) for inner in insides(env))), None)
    if isinstance(env, gymnasium.Env) and isinstance(env.unwrapped, BatchEnv):
        try:
            twin = _without_onlookers(env)
        except Exception as error:  # Copying can raise anything.
            return f"{_culprit(env)}, which cannot be copied to see what it changes ({error})"
        return None if _passes_through(twin) else _culprit(env)
    if type(env).__name__ == "SubprocVecEnv":
        return _in_subprocess(env)
    foreign = not any(isinstance(inner, BatchEnv) for inner, _ in layers_of(env))
    return None if foreign and not insides(env) else layer.name


def _culprit(env: Any) -> str:
    return " and ".join(layer.name for layer in layers_of(env) if layer.role is Role.UNKNOWN)


def _without_onlookers(env: Any) -> Any:
    """A copy that writes no logs and no videos."""
    copies: dict[int, Any] = {}
    for layer, role in reversed(list(layers_of(env))):
        if isinstance(layer, gymnasium.Wrapper) and role in (Role.NOTHING, Role.FILMS):
            copies[id(layer)] = copy.deepcopy(layer.env, copies)
    return copy.deepcopy(env, copies)


def _passes_through(twin: Any) -> bool:
    """Whether observations and actions cross a copy's layers unchanged, in a trial episode."""
    try:
        batch, taken = twin.unwrapped._batch, []
        step, space = batch.step, twin.unwrapped.action_space
        batch.step = lambda actions: taken.append(actions.copy()) or step(actions)  # type: ignore[func-returns-value]
        space.seed(0)
        seen, done = twin.reset(seed=0)[0], False
        for _ in range(_TRIAL_STEPS):
            if not np.array_equal(seen, twin.unwrapped._resumed(batch.observations())):
                return False
            if done:
                break
            action = space.sample()
            taken.clear()
            seen, _, terminated, truncated, _ = twin.step(action)
            if not np.array_equal(np.ravel(taken), np.ravel(action)):
                return False
            done = terminated or truncated
    except Exception:  # What cannot be driven like the bare env cannot be seen through.
        return False
    return True


def _in_subprocess(env: Any) -> str | None:
    space = env.observation_space
    if not isinstance(space, gymnasium.spaces.Box) or np.abs([space.low, space.high]).max() != 1:
        return "a wrapper that changes the observation"
    if env.closed:
        warnings.warn("The model's env is closed, so its wrappers cannot be seen.", stacklevel=1)
        return None
    kinds = gymnasium.ObservationWrapper, gymnasium.ActionWrapper
    return next((f"an {kind.__name__}" for kind in kinds if any(env.env_is_wrapped(kind))), None)


def check_unscaled(env: Any, space: Any, task: Task[Any]) -> None:
    """Refuse wrappers that would change what a baseline reads. `space` is what they show."""
    raw = isinstance(space, gymnasium.spaces.Box) and np.abs([space.low, space.high]).max() == 1
    shapes = task.observation_shape, (task.agents, *task.observation_shape)
    scaled = any(getattr(layer.env, "norm_obs", False) for layer in layers_of(env))
    if not raw or scaled or space.shape not in shapes:
        raise InputError(
            "policy: baselines and weights read the road's own observation, but these "
            "wrappers change it. Score them on the task itself: the episodes are the same."
        )


def warn_of_moving_statistics(env: Any) -> None:
    for layer in layers_of(env):
        own = vars(layer.env)
        if "obs_rms" in own and (own.get("training") or own.get("_update_running_mean")):
            switch = "training" if "training" in own else "update_running_mean"
            warnings.warn(
                f"{layer.name} goes on changing its statistics while it is scored. To use those "
                f"of the training, load them and set {switch} = False.",
                stacklevel=1,
            )

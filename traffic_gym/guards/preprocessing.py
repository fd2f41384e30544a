"""Detecting preprocessing that a policy was trained with, or that an env's wrappers apply.

"Raw" observations are the task's own, within [-1, 1]. An SB3 model does not record its wrappers, so
they are inferred from its spaces, its last observations and its optimizer's state.
"""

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
from traffic_gym.guards.layers import Role, inner_envs, layers_of

WRAP_HINT = "Declare its preprocessing with traffic_gym.Agent(model, wrap=lambda env: ...)."
_TRIAL_STEPS = 1000
_NEGLIGIBLE = 1e-3  # A squared gradient counts as 0 below this share of the biases' total.


class _Inputs(Enum):
    RAW = auto()  # Raw observations, or no evidence of anything else.
    NORMALISED = auto()
    UNSURE = auto()  # The model had a VecNormalize, which may have scaled only the rewards.


def check_model(model: Any, task: Task[Any]) -> None:
    """Raise if an SB3 model needs preprocessing that would be left out. Other policies pass."""
    env = model.get_env() if hasattr(model, "get_env") else None
    if env is None:
        if trained_on_changed_observations(model, task):
            raise InputError(
                "policy: this model was trained on normalised or otherwise changed observations, "
                "and does not hold what changed them (for VecNormalize, a file of its own). "
                + WRAP_HINT
            )
    elif name := changing_layer(env, applied=model.get_vec_normalize_env()):
        raise InputError(f"policy: this model was trained under {name}. {WRAP_HINT}")
    check_columns(model, task)


def check_columns(model: Any, task: Task[Any]) -> None:
    """Raise if the env that a model holds has other observation columns than `task`."""
    layers = layers_of(model.get_env()) if hasattr(model, "get_env") else ()
    trained = next((env._batch.task for env, _ in layers if isinstance(env, BatchEnv)), None)
    if trained and trained.observation_names != task.observation_names:
        raise InputError(
            f"policy: this model was trained on what {trained.name} shows, not {task.name}."
        )


def normalizer_for(
    model: Any, observed: Any, raw: Array, task: Task[Any], advice: str = WRAP_HINT
) -> Any:
    """Return the VecNormalize to apply: None if the model has none, or `observed` is scaled.

    `raw` is the same observation without wrappers. Raise if a needed VecNormalize is missing.
    """
    is_sb3 = hasattr(model, "get_env") or hasattr(model, "features_extractor_class")
    if not is_sb3 or not _is_unscaled(observed, raw):
        return None
    normalizer = getattr(model, "get_vec_normalize_env", lambda: None)()
    if normalizer is not None and normalizer.norm_obs:
        if getattr(normalizer.obs_rms, "count", 1) < 1 <= model.num_timesteps:
            note = "This model's VecNormalize is new. Load the one that it was trained under."
            warnings.warn(note, stacklevel=1)
        return normalizer
    inputs = _training_inputs(model, task, raw)
    if inputs is _Inputs.NORMALISED:
        raise InputError(f"policy: this model was trained on normalised observations. {advice}")
    if inputs is _Inputs.UNSURE and normalizer is None:
        warnings.warn(
            "This model was trained under a VecNormalize that it no longer holds. If that "
            f"normalised the observations, its actions and any score are wrong. {advice}",
            stacklevel=1,
        )
    return None


def _is_unscaled(observed: Any, raw: Array) -> bool:
    """Whether `observed` holds `raw`'s values unscaled. It may stack, drop or add some."""
    if observed is raw:
        return True
    if not isinstance(observed, np.ndarray) or np.abs(observed).max() > 1:
        return False
    return bool(np.isin(observed[observed != 0], raw).any() or not (observed.any() or raw.any()))


def trained_on_changed_observations(model: Any, task: Task[Any]) -> bool:
    """Whether an SB3 model's saved space or training state shows preprocessed observations."""
    space = getattr(model, "observation_space", None)
    if not isinstance(space, gymnasium.spaces.Box):
        return False
    if not hasattr(model, "_last_original_obs"):  # A bare SB3 policy saves no observations.
        return hasattr(model, "features_extractor_class") and bool(np.isinf(space.high).all())
    if (space.low != -1).any() or (space.high != 1).any():
        return True
    return _training_inputs(model, task) is _Inputs.NORMALISED


def changing_layer(env: Any, applied: Any = None) -> str | None:
    """Name a wrapper, other than `applied`, that changes observations or actions, or give None."""
    layer = next(layers_of(env))
    if layer.role is not Role.UNKNOWN or env is applied:
        return next(filter(None, (changing_layer(e, applied) for e in inner_envs(env))), None)
    if isinstance(env, gymnasium.Env) and isinstance(env.unwrapped, BatchEnv):
        try:
            clone = _copy_without_recorders(env)
        except Exception as error:  # Copying can raise anything.
            return f"{_suspect_names(env)}, which cannot be copied to see what it changes ({error})"
        return None if _passes_through(clone) else _suspect_names(env)
    if type(env).__name__ == "SubprocVecEnv":
        return _changing_layer_in_subprocess(env)
    foreign = not any(isinstance(inner, BatchEnv) for inner, _ in layers_of(env))
    return None if foreign and not inner_envs(env) else layer.name


def _suspect_names(env: Any) -> str:
    return " and ".join(layer.name for layer in layers_of(env) if layer.role is Role.UNKNOWN)


def _copy_without_recorders(env: Any) -> Any:
    """Deep-copy `env` without the wrappers that write logs or videos."""
    copies: dict[int, Any] = {}
    for layer, role in reversed(list(layers_of(env))):
        if isinstance(layer, gymnasium.Wrapper) and role in (Role.NOTHING, Role.RENDERS):
            copies[id(layer)] = copy.deepcopy(layer.env, copies)
    return copy.deepcopy(env, copies)


def _passes_through(clone: Any) -> bool:
    """Whether observations and actions cross an env copy's wrappers unchanged in a trial run."""
    try:
        batch, taken = clone.unwrapped._batch, []
        step, space = batch.step, clone.unwrapped.action_space
        batch.step = lambda actions: taken.append(actions.copy()) or step(actions)  # type: ignore[func-returns-value]
        space.seed(0)
        observed, done = clone.reset(seed=0)[0], False
        for _ in range(_TRIAL_STEPS):
            if not np.array_equal(observed, clone.unwrapped._resumed(batch.observations())):
                return False
            if done:
                break
            action = space.sample()
            taken.clear()
            observed, _, terminated, truncated, _ = clone.step(action)
            if not np.array_equal(np.ravel(taken), np.ravel(action)):
                return False
            done = terminated or truncated
    except Exception:  # Wrappers that cannot be stepped like the bare env count as a change.
        return False
    return True


def _changing_layer_in_subprocess(env: Any) -> str | None:
    space = env.observation_space
    if not isinstance(space, gymnasium.spaces.Box) or np.abs([space.low, space.high]).max() != 1:
        return "a wrapper that changes the observation"
    if env.closed:
        warnings.warn("The model's env is closed, so its wrappers cannot be seen.", stacklevel=1)
        return None
    kinds = gymnasium.ObservationWrapper, gymnasium.ActionWrapper
    return next((f"an {kind.__name__}" for kind in kinds if any(env.env_is_wrapped(kind))), None)


def check_unscaled(env: Any, space: Any, task: Task[Any]) -> None:
    """Raise if wrappers change the observations that a baseline reads. `space` is the env's."""
    bounded = isinstance(space, gymnasium.spaces.Box) and np.abs([space.low, space.high]).max() == 1
    shapes = task.observation_shape, (task.agents, *task.observation_shape)
    scaled = any(getattr(layer.env, "norm_obs", False) for layer in layers_of(env))
    if not bounded or scaled or space.shape not in shapes:
        raise InputError(
            "policy: baselines and weights read the road's own observation, but these "
            "wrappers change it. Score them on the task itself: the episodes are the same."
        )


def warn_of_moving_statistics(env: Any) -> None:
    for layer in layers_of(env):
        attrs = vars(layer.env)
        if "obs_rms" in attrs and (attrs.get("training") or attrs.get("_update_running_mean")):
            switch = "training" if "training" in attrs else "update_running_mean"
            warnings.warn(
                f"{layer.name} goes on changing its statistics while it is scored. To use those "
                f"of the training, load them and set {switch} = False.",
                stacklevel=1,
            )


def _training_inputs(model: Any, task: Task[Any], raw: Array | None = None) -> _Inputs:
    """Infer whether a model trained on normalised inputs. `raw` is a sample raw observation."""
    if not hasattr(model, "_last_original_obs"):
        return _infer_from_gradients(model, raw) or _Inputs.RAW
    last, original = model._last_obs, model._last_original_obs
    if not isinstance(original, np.ndarray):  # The model never had a VecNormalize.
        unbounded = np.isinf(getattr(model.observation_space, "high", 1)).all()
        return _Inputs.NORMALISED if unbounded and _out_of_range(last) else _Inputs.RAW
    if _out_of_range(last):
        return _Inputs.NORMALISED
    # Saved originals imply a VecNormalize only on-policy: off-policy algorithms always keep them.
    on_policy = hasattr(model, "rollout_buffer")
    scales_itself = _features_module(model.policy).startswith("traffic_gym.")
    return (
        _infer_from_observations(last, original, task)
        or _infer_from_gradients(model.policy, original)
        or (_Inputs.UNSURE if on_policy and not scales_itself else _Inputs.RAW)
    )


def _out_of_range(observations: Any) -> bool:
    return isinstance(observations, np.ndarray) and np.abs(observations).max() > 1


def _infer_from_observations(last: Any, original: Array, task: Task[Any]) -> _Inputs | None:
    """Compare a model's last observations with the unnormalised ones, maybe of another step."""
    if not isinstance(last, np.ndarray):  # `load` with an env clears them.
        return None
    if (np.abs(last) == 1).any() or np.isin(last[last != 0], original).any():
        return _Inputs.RAW
    if _share_of_whole_values(original, task) < 0.5:  # These observations are unrounded, or noisy.
        return None
    return _Inputs.RAW if _share_of_whole_values(last, task) else _Inputs.NORMALISED


def _share_of_whole_values(observations: Array, task: Task[Any]) -> float:
    """Return the share of values that were integers before scaling, leaving out -1, 0 and 1."""
    if task.entry.observer or observations.shape[-1] % len(task.features):
        return 0
    observations = observations.reshape(-1, len(task.features))  # Frames may be stacked.
    cells = (observations + 1) / task.feature_scales()
    whole = (np.abs(cells - np.rint(cells)) < 1e-4)[~np.isin(observations, (-1, 0, 1))]
    return whole.sum() / max(whole.size, 1)


def _infer_from_gradients(policy: Any, raw: Array | None) -> _Inputs | None:
    """Infer the inputs from the optimizer's mean squared gradients, or return None.

    If a raw input is always -1 or 1, its weights get the same squared gradients as the biases.
    Normalising turns a constant input into 0, so its weights then get almost no gradient.
    """
    if raw is None or not (squares := _input_layer_moments(policy)):
        return None
    weights, biases = squares
    if not biases.any() or raw.size % weights.shape[1]:
        return None
    saturated = (np.abs(raw.reshape(-1, weights.shape[1])) == 1).all(axis=0)
    if (weights.sum(axis=0)[saturated] < _NEGLIGIBLE * biases.sum()).any():
        return _Inputs.NORMALISED
    alike = np.abs(weights - biases[:, None]).sum(axis=0) < _NEGLIGIBLE * biases.sum()
    return _Inputs.RAW if alike.any() else None


def _input_layer_moments(policy: Any) -> tuple[Array, Array] | None:
    """Return the optimizer's mean squared gradients of the input layer's weights and biases."""
    if not _features_module(policy).startswith("stable_baselines3."):
        return None
    optimizer_state = getattr(getattr(policy, "optimizer", None), "state", {})
    parameters = dict(policy.named_parameters())
    for name, weights in parameters.items():
        if weights.ndim == 2 and weights.shape[1] == np.prod(policy.observation_space.shape or 0):
            biases = parameters.get(name.replace("weight", "bias"))
            states = (optimizer_state.get(p, {}) for p in (weights, biases))
            of_weights, of_biases = (s.get("exp_avg_sq", s.get("square_avg")) for s in states)
            if of_weights is not None and of_biases is not None and of_biases.ndim == 1:
                return of_weights.cpu().numpy(), of_biases.cpu().numpy()
            break
    return None


def _features_module(policy: Any) -> str:
    """Return the features extractor's module. This package's extractor scales its own inputs."""
    return getattr(getattr(policy, "features_extractor_class", None), "__module__", "")

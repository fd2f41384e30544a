"""What an SB3 model, or its policy alone, has kept of the observations that it was trained on."""

from enum import Enum, auto
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.task import Task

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

"""Showing a told policy's inputs as a variant's observation."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from traffic_gym.baselines.told import Told
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.variants.traffic import Traffic
from traffic_gym.policies.sb3_zip import told_of
from traffic_gym.storage.files import PathLike


def told_observation(model: PathLike) -> Callable[[Traffic], Array]:
    """The observation that a told run's model.zip reads: the task's, then the env's told values.

    Args:
        model: The zip.

    Example:
        register("Told", base="PaceCar", observation=told_observation("runs/told/model.zip"))
        PPO.load("runs/told/model.zip", make_sb3_env("Told", cars=16))
    """
    told = told_of(Path(model))
    if not told.names:
        raise InputError(f"{model}: this model is told nothing. Give it the task's own env.")
    return partial(with_inputs, told)


def with_inputs(told: Told, traffic: Traffic) -> Array:
    return told.appended(traffic.observation.reshape(*traffic.action.shape[:2], -1), traffic.config)

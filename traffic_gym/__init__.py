"""Gymnasium environments for controlling phantom traffic jams. Importing registers them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from traffic_gym.core.checkout import stand_in_for_links
from traffic_gym.core.errors import InputError
from traffic_gym.envs.registration import register_all
from traffic_gym.storage.config_file import read_config

if TYPE_CHECKING:
    from traffic_gym.api.functions import density_sweep, evaluate, load_policy, parallel_env, record

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "density_sweep",
    "evaluate",
    "load_policy",
    "parallel_env",
    "read_config",
    "record",
]

stand_in_for_links()
register_all()


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a process which only steps an env starts quickly.
    if name in __all__:
        return getattr(import_module("traffic_gym.api.functions"), name)
    raise AttributeError(f"module 'traffic_gym' has no attribute {name!r}")

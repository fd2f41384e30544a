"""Gymnasium environments for controlling phantom traffic jams. Importing registers them.

Example:
    env = gymnasium.make("traffic_gym/PaceCar-v0")
    print(traffic_gym.evaluate(env, "expert")["flow"])
"""

from importlib import import_module
from typing import TYPE_CHECKING

from traffic_gym.agents.agent import Agent
from traffic_gym.core.checkout import stand_in_for_links
from traffic_gym.core.errors import InputError
from traffic_gym.envs.registration import register
from traffic_gym.shipped import register_shipped
from traffic_gym.storage.config_file import read_config
from traffic_gym.tasks.traffic import Traffic

__version__ = "0.2.0"
__all__ = [
    "Agent",
    "Evaluation",
    "InputError",
    "Traffic",
    "density_sweep",
    "evaluate",
    "load_policy",
    "parallel_env",
    "read_config",
    "record",
    "register",
]
_MODULES = ("analysis", "baselines", "benchmark", "kit", "plots", "sumo", "train")

stand_in_for_links()
register_shipped()

if TYPE_CHECKING:
    from traffic_gym import analysis as analysis
    from traffic_gym import baselines as baselines
    from traffic_gym import benchmark as benchmark
    from traffic_gym import kit as kit
    from traffic_gym import plots as plots
    from traffic_gym import sumo as sumo
    from traffic_gym import train as train
    from traffic_gym.analysis.evaluation import Evaluation
    from traffic_gym.api.functions import density_sweep, evaluate, load_policy, parallel_env, record
else:
    # Loaded on first use, so that a process which only steps an env starts quickly. Type checkers
    # must not see this, or they would accept any name.
    def __getattr__(name):
        if name in _MODULES:
            return import_module(f"{__name__}.{name}")
        if name in __all__:
            return getattr(import_module(f"{__name__}.api.functions"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, *(name for name in globals() if name.startswith("__"))])

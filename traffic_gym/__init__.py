"""Gymnasium environments for controlling phantom traffic jams. They are registered on import.

Example:
    env = gymnasium.make("traffic_gym/PaceCar-v0")
    print(traffic_gym.evaluate(env, "expert")["flow"])
"""

from importlib import import_module
from typing import TYPE_CHECKING

from traffic_gym.core.checkout import install_link_fallback
from traffic_gym.core.version import __version__ as __version__

_SUBPACKAGES = ("analysis", "baselines", "benchmark", "kit", "plots", "sumo", "train")

_MODULE_OF = {
    "Agent": "policies.agent",
    "Calibration": "calibration.result",
    "Comparison": "evaluation.comparison",
    "Controller": "deployment.controller",
    "Evaluation": "evaluation.results",
    "InputError": "core.errors",
    "Traffic": "engine.variants.traffic",
    "benchmarl_task": "envs.multi_agent",
    "calibrate": "calibration.fit",
    "compare": "evaluation.grid.points",
    "controller": "deployment.controller",
    "density_sweep": "evaluation.density",
    "evaluate": "evaluation.scores",
    "export": "deployment.onnx_file",
    "load_policy": "policies.loader",
    "parallel_env": "envs.multi_agent",
    "read_config": "storage.config_file",
    "read_drive": "storage.drives.drive",
    "record": "evaluation.traces",
    "register": "envs.registration",
    "replay": "viewer.replays",
    "string_gain": "evaluation.string_stability",
    "torchrl_env": "envs.multi_agent",
    "tune": "train.search.rule_tuner",
}
__all__ = list(_MODULE_OF)

install_link_fallback()
import_module("traffic_gym.catalog").register_shipped()  # Imports configs/, so it comes second.

if TYPE_CHECKING:
    from traffic_gym import analysis as analysis
    from traffic_gym import baselines as baselines
    from traffic_gym import benchmark as benchmark
    from traffic_gym import kit as kit
    from traffic_gym import plots as plots
    from traffic_gym import sumo as sumo
    from traffic_gym import train as train
    from traffic_gym.calibration.fit import calibrate as calibrate
    from traffic_gym.calibration.result import Calibration as Calibration
    from traffic_gym.core.errors import InputError as InputError
    from traffic_gym.deployment.controller import Controller as Controller
    from traffic_gym.deployment.controller import controller as controller
    from traffic_gym.deployment.onnx_file import export as export
    from traffic_gym.engine.variants.traffic import Traffic as Traffic
    from traffic_gym.envs.multi_agent import benchmarl_task as benchmarl_task
    from traffic_gym.envs.multi_agent import parallel_env as parallel_env
    from traffic_gym.envs.multi_agent import torchrl_env as torchrl_env
    from traffic_gym.envs.registration import register as register
    from traffic_gym.evaluation.comparison import Comparison as Comparison
    from traffic_gym.evaluation.density import density_sweep as density_sweep
    from traffic_gym.evaluation.grid.points import compare as compare
    from traffic_gym.evaluation.results import Evaluation as Evaluation
    from traffic_gym.evaluation.scores import evaluate as evaluate
    from traffic_gym.evaluation.string_stability import string_gain as string_gain
    from traffic_gym.evaluation.traces import record as record
    from traffic_gym.policies.agent import Agent as Agent
    from traffic_gym.policies.loader import load_policy as load_policy
    from traffic_gym.storage.config_file import read_config as read_config
    from traffic_gym.storage.drives.drive import read_drive as read_drive
    from traffic_gym.train.search.rule_tuner import tune as tune
    from traffic_gym.viewer.replays import replay as replay
else:
    # Public names load on first use, so that the import is quick. Type checkers must not see
    # __getattr__, or they would accept any name.
    def __getattr__(name):
        if name in _SUBPACKAGES:
            return import_module(f"{__name__}.{name}")
        if name in _MODULE_OF:
            return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, *(name for name in globals() if name.startswith("__"))])

"""Testing a policy on a ring in SUMO, with no retraining. It needs the `sumo` extra."""

from traffic_gym.sumo.config import SumoConfig
from traffic_gym.sumo.scoring import evaluate, record, tune_schedule, tune_stopper
from traffic_gym.sumo.stopper import FollowerStopper

__all__ = ["FollowerStopper", "SumoConfig", "evaluate", "record", "tune_schedule", "tune_stopper"]

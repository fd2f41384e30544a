"""Testing a policy in SUMO, with no retraining. It needs the `sumo` extra."""

from traffic_gym.sumo.ring.config import SumoConfig
from traffic_gym.sumo.ring.stopper import FollowerStopper
from traffic_gym.sumo.scores import evaluate, record, tune_schedule, tune_stopper

__all__ = ["FollowerStopper", "SumoConfig", "evaluate", "record", "tune_schedule", "tune_stopper"]

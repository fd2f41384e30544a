"""Scoring agents on a benchmark suite, beside every baseline."""

from traffic_gym.benchmark.differences import Differences
from traffic_gym.benchmark.results import Results, load
from traffic_gym.benchmark.runner import run

__all__ = ["Differences", "Results", "load", "run"]

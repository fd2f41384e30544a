"""Compiles the kernels that most tests need: `python -m tests.warm_up`."""

import warnings

from traffic_gym import evaluate
from traffic_gym.catalog import CATALOG

if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        for row in CATALOG:
            evaluate(row.name, "published", 1, horizon=2)

"""The manual's figures for RingRoad's agent and for `robust`: `python -m checks.agents PART`.

With `--policy`, `drawn` and `in_sumo` score that run in place of the shipped weights.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

import traffic_gym
from checks.sumo_rings import JAMMED, config_of, drawn_idm_ring, fields_of, uniform_flow
from traffic_gym import baselines, sumo
from traffic_gym.catalog import CATALOG
from traffic_gym.storage.tables import markdown_table

DISTURBED: dict[str, Any] = {"sensor_noise": 0.1, "sensor_delay": 2, "compliance": 0.9}
_METRICS = {"Merge": "return"}
_DRAWN, _UNSEEN = 24, 10_000  # The recipes were chosen on seeds from 0.
# A lattice's episodes vary by a tenth, and the IDM's hardly at all.
_EPISODES = {"kkw": 64, "brake-light": 64, "idm": 16}


def drawn_rings(model: str) -> Iterator[dict[str, Any]]:
    """From free flow to dense jams. Half of the IDM's drivers start late."""
    random = np.random.default_rng(1)
    for number in range(_DRAWN):
        if model == "idm":
            yield drawn_idm_ring(random, late=bool(number % 2), least_density=0.025)
        else:
            length = round(random.uniform(750, 2400))
            cars = round(length * random.uniform(0.015, 0.06))
            yield {"drivers": model, "length": length, "cars": cars}


def drawn(policy: str | None) -> None:
    """Flow over `published`'s, on drawn rings of each driver model."""

    def flow(of: str, episodes: int, ring: dict[str, Any]) -> float:
        return traffic_gym.evaluate("RingRoad", of, episodes, **ring)["flow"].mean

    rows, policy = [], policy or "pretrained"
    for model, episodes in _EPISODES.items():
        rings = drawn_rings(model)
        gains = np.array(
            [flow(policy, episodes, r) / flow("published", episodes, r) - 1 for r in rings]
        )
        spread = (f"{gain:+.1%}" for gain in (gains.mean(), gains.min(), gains.max()))
        rows.append([model, *spread, str((gains < -0.03).sum())])
    print(markdown_table(["Drivers", "Mean gain", "Lowest", "Highest", "Rings that lose 3%"], rows))
    print("The default ring:", traffic_gym.evaluate("RingRoad", policy, 200)["flow"])


def shares_in_sumo(policy: str, **fields: Any) -> list[float]:
    """Of the uniform flow, on each of the five jammed rings."""
    results = (sumo.evaluate(policy, **fields_of(n, "RingRoad"), **fields) for n in JAMMED)
    limits = (uniform_flow(config_of(name)) for name in JAMMED)
    return [result["flow"].mean / limit for result, limit in zip(results, limits, strict=True)]


def in_sumo(policy: str | None) -> None:
    rows = []
    for name in [policy] if policy else ["pretrained", "robust"]:
        for label, fields in (("clean", {}), ("disturbed", DISTURBED)):
            shares = shares_in_sumo(name, **fields)
            rows.append([f"{name}, {label}", *(f"{s:.1%}" for s in (*shares, np.mean(shares)))])
    print(markdown_table(["Share of the uniform flow", *JAMMED, "Mean"], rows))


def robust(policy: str | None) -> None:
    if policy:
        raise SystemExit("robust scores several tasks, so it takes no --policy.")
    rows = []
    for task in (row.name for row in CATALOG if "robust" in baselines.names(row.name)):
        metric = _METRICS.get(task, "flow")
        cells = [("published", {}), ("expert", {}), ("expert", DISTURBED)]
        cells += [(name, on) for name in ("pretrained", "robust") for on in ({}, DISTURBED)]
        means = [
            traffic_gym.evaluate(task, name, 400, _UNSEEN, **on)[metric].mean for name, on in cells
        ]
        pairs = (f"{a:.4g}, {b:.4g}" for a, b in zip(means[1::2], means[2::2], strict=True))
        rows.append([f"{task}, {metric}", f"{means[0]:.4g}", *pairs])
    print(markdown_table(["Clean, disturbed", "published", "expert", "pretrained", "robust"], rows))


def main() -> None:
    parts = {part.__name__: part for part in (drawn, in_sumo, robust)}
    parser = argparse.ArgumentParser(prog="python -m checks.agents", description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--policy", help="a run folder")
    asked = parser.parse_args()
    parts[asked.part](asked.policy)


if __name__ == "__main__":
    main()

"""The results of the rings' agents, and of `robust`: `python -m checks.agents [PART]...`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import traffic_gym
from checks.stored import Rows, Table, run_parts, save_picture
from checks.sumo_rings import EPISODES, drawn_idm_ring, uniform_flow
from perf import generalist
from perf.targets import DISTURBED
from traffic_gym import baselines, plots, sumo
from traffic_gym.catalog import CATALOG
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.plots.canvas import panels
from traffic_gym.sumo.resolve import choose_road

_METRICS = {"Merge": "return"}
_DRAWN, _UNSEEN = 24, 10_000  # The recipes were chosen on seeds from 0.
# A lattice's episodes vary by a tenth, and the IDM's hardly at all.
_EPISODES = {"kkw": 64, "brake-light": 64, "idm": 16}
_LENGTHS = range(220, 281, 10)
_NO_JAM = 0.95  # Without control, such a ring has this share of the uniform flow.


def drawn_rings(model: str, count: int = _DRAWN) -> Iterator[dict[str, Any]]:
    """From free flow to dense jams. Half of the IDM's drivers start late."""
    random = np.random.default_rng(1)
    for number in range(count):
        if model == "idm":
            yield drawn_idm_ring(random, late=bool(number % 2), least_density=0.025)
        else:
            length = round(random.uniform(750, 2400))
            cars = round(length * random.uniform(0.015, 0.06))
            yield {"drivers": model, "length": length, "cars": cars}


def _flow(policy: str, episodes: int, ring: dict[str, Any]) -> float:
    return traffic_gym.evaluate("RingRoad", policy, episodes, **ring)["flow"].mean


def _limit(task: str, fields: dict[str, Any]) -> float:
    return uniform_flow(choose_road(task, fields).road.config)


def _gains(policy: str, episodes: int, rings: list[dict[str, Any]]) -> dict[str, Any]:
    gains = [_flow(policy, episodes, r) / _flow("published", episodes, r) - 1 for r in rings]
    return {
        "rings": len(gains),
        "mean": np.mean(gains),
        "lowest": min(gains),
        "highest": max(gains),
    }


def drawn(policy: str | None) -> Rows:
    """The change in `published`'s flow, on drawn rings of each driver model."""
    return {
        model: _gains(policy or "pretrained", episodes, list(drawn_rings(model)))
        for model, episodes in _EPISODES.items()
    }


def drawn_local(policy: str | None) -> Rows:
    """The same for `local`, on IDM rings that jam without control, and on those that do not."""
    rings: dict[str, list[dict[str, Any]]] = {"With a jam": [], "Without a jam": []}
    for ring in drawn_rings("idm", 2 * _DRAWN):
        is_free = _flow("published", 8, ring) > _NO_JAM * _limit("RingRoad", ring)
        rings["Without a jam" if is_free else "With a jam"].append({**ring, "broadcast": False})
    return {kind: _gains(policy or "local", 8, own) for kind, own in rings.items()}


def lengths(policy: str | None) -> Rows:
    """SmallRing's baselines, as shares of the uniform flow. It also draws their flows."""
    names = [policy] if policy else baselines.names("SmallRing")
    found = traffic_gym.compare("SmallRing", names, {"length": _LENGTHS}, 200, _UNSEEN)
    limits = np.array([_limit("SmallRing", {"length": length}) for length in _LENGTHS])
    if not policy:
        figure, (ax,) = panels(1, 1, (7.5, 4.5))
        ax.plot(_LENGTHS, limits, ":", color="black", label="uniform flow")
        plots.comparison(found, "flow", ax, units="si")
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        save_picture("lengths", figure)
    flows = {name: np.array([one.mean for one in found.intervals(name)]) for name in names}
    return {
        name: dict(zip(map(str, _LENGTHS), own / limits, strict=True))
        for name, own in flows.items()
    }


def lengths_in_sumo(policy: str | None) -> Rows:
    row = {}
    for length in _LENGTHS:
        ring: dict[str, Any] = {"task": "SmallRing", "length": length}
        flow = sumo.evaluate(policy or "generalist", EPISODES, _UNSEEN, **ring)["flow"].mean
        row[str(length)] = flow / _limit("SmallRing", {"length": length})
    return {"generalist": row}


def generalists() -> Rows:
    """Mean flows on unseen rings, and the lowest as a share of `published`'s."""
    rows: Rows = {}
    for task in generalist.RANGES:
        names, episodes = (
            ("published", "pretrained", "generalist"),
            200 if task == "PaceCar" else 32,
        )
        flows = generalist.flows(task, names, generalist.SEED, episodes)
        for name, own in zip(names, flows, strict=True):
            rows[f"{task}, `{name}`"] = {"mean": own.mean(), "worst": (own / flows[0]).min()}
    return rows


def robust(policy: str | None) -> Rows:
    if policy:
        raise SystemExit("robust scores several tasks, so it takes no --policy.")
    rows: Rows = {}
    for task in (row.name for row in CATALOG if "robust" in baselines.names(row.name)):
        metric = _METRICS.get(task, "flow")
        for road, fields in (("clean", {}), ("disturbed", DISTURBED)):
            names = ["published"] * (not fields) + ["expert", "tuned", "pretrained", "robust"]
            rows[f"{task}, {metric}, {road}"] = {
                name: traffic_gym.evaluate(task, name, 400, _UNSEEN, **fields)[metric].mean
                for name in names
            }
    return rows


def open_road() -> Table:
    """How far the warm-up's cars lower `b-f`'s reward in an episode of the usual length."""
    table: Table = [("`horizon`", "Reward per step of `b-f`")]
    for horizon in (make_task("OpenRoad", {}).config.horizon, 10_000):
        total = traffic_gym.evaluate("OpenRoad", "b-f", horizon=horizon)["return"].mean
        table.append((str(horizon), f"{total / horizon:.3f}"))
    return table


if __name__ == "__main__":
    parts = drawn, drawn_local, lengths, lengths_in_sumo, generalists, robust, open_road
    run_parts("checks.agents", {f"agents-{p.__name__.replace('_', '-')}": p for p in parts})

"""The results of the rings in SUMO: `python -m checks.sumo_rings [PART]...`."""

from functools import cache
from itertools import count
from typing import Any

import numpy as np

import traffic_gym
from checks.stored import Rows, Table, intervals, run_parts, save_picture, spread
from traffic_gym import sumo
from traffic_gym.core.arrays import Array
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.plots.diagram import comparison
from traffic_gym.roads.parts.idm import steady_speed
from traffic_gym.roads.parts.stopper import follower_stopper
from traffic_gym.sumo.resolve import choose_road
from traffic_gym.sumo.ring.stopper_tuner import IDM_ROUNDS, best_schedule, ring_road_scores

EPISODES = 40
RINGS: dict[str, dict[str, Any]] = {
    f"{drivers}, {cars} cars, {top} m/s": {"drivers": drivers, "cars": cars, "top_speed": top}
    for drivers, cars, top in [
        ("sluggish", 30, 18.75),
        ("sluggish", 36, 15),
        ("sluggish", 44, 12.5),
        ("late", 44, 12.5),
        ("late", 50, 12.5),
        ("late", 36, 15),
        ("krauss", 44, 12.5),
    ]
}
JAMMED, SMALL = list(RINGS)[:5], "SmallRing"
RINGS[SMALL] = {"task": SMALL}
_JAM_STAYS = 0.7  # An episode has failed if its flow is below this share of the others' median.


def config_of(name: str) -> Any:
    fields = dict(RINGS[name])
    return choose_road(fields.pop("task", None), fields).road.config


def fields_of(name: str, task: str) -> dict[str, Any]:
    """One of the rings, for a policy of `task`."""
    return {**config_of(name).model_dump(exclude={"levels", "broadcast"}), "task": task}


def uniform_flow(config: Any) -> float:
    """The flow in veh/h of identical, evenly spaced drivers who keep their speed."""
    idm: Any = config.idm
    gap = config.length / config.cars - config.car_metres
    speed = steady_speed(gap, idm["minGap"], idm["tau"], config.top_speed, config.is_modelled)
    return 3600 * speed * config.cars / config.length


@cache
def schedule_for_all() -> list[float]:
    """The best for the mean share of the limit on the jammed rings. Speeds are shares too."""
    rings = [(config, ring_road_scores(config, 0)) for config in map(config_of, JAMMED)]

    def shares(schedules: Array, episodes: range) -> Array:
        each = [
            flows(schedules * [c.top_speed, c.top_speed, 1, 1], episodes) / uniform_flow(c)
            for c, flows in rings
        ]
        return np.mean(each, axis=0)

    return best_schedule(shares, IDM_ROUNDS, 1, rings[0][0].seconds, 0).round(3).tolist()


def scored(name: str, policy: Any, task: str | None = None, **more: Any) -> dict[str, Any]:
    """One cell of the manual's tables. Without a `task`, the ring is as it is listed."""
    result = sumo.evaluate(
        policy, EPISODES, **fields_of(name, task) if task else RINGS[name], **more
    )
    flows = result.samples["flow"]
    return {
        **intervals(result, "flow", "fuel"),
        "share": flows.mean() / uniform_flow(config_of(name)),
        "failed": int((flows < _JAM_STAYS * np.median(flows)).sum()),
        "collisions": result.samples["collisions"].sum(),
    }


def _in_metres(name: str) -> str:
    return str(RINGS[name].get("task", "RingRoad"))


def _rules(name: str, for_all: list[float]) -> dict[str, Any]:
    (speed, to, after, over), config = for_all, config_of(name)
    top, schedule = config.top_speed, sumo.tune_schedule(**RINGS[name])
    one = sumo.FollowerStopper(speed * top, to=to * top, after=after, over=over)
    ring = {**config.road(config.idm), "broadcast": False}
    pi = traffic_gym.tune(_in_metres(name), "pi-saturation", **ring)
    return {
        "limit": uniform_flow(config),
        "schedule": str(schedule),
        "none": scored(name, "none"),
        "tuned": scored(name, schedule),
        "one": scored(name, one),
        "pi": scored(name, pi, _in_metres(name), broadcast=False),
    }


def rules() -> Rows:
    """No control, FollowerStopper, and PI with saturation as tuned on the nearest IDM ring."""
    speed, to, after, over = for_all = schedule_for_all()
    rows = dict(zip(RINGS, spread(_rules, [(name, for_all) for name in RINGS]), strict=True))
    words = f"{speed} of the top speed for {after:.0f} s, then to {to} over {over:.0f} s"
    return {**rows, "One for all": {"schedule": words}}


def _agents(name: str) -> dict[str, Any]:
    return {
        "agent": scored(name, "pretrained", _in_metres(name)),
        "expert": scored(name, "expert", "PaceCar"),
        "pace": scored(name, "pretrained", "PaceCar"),
    }


def agents() -> Rows:
    """RingRoad's `pretrained`, or SmallRing's on its own ring; and PaceCar's policies."""
    return dict(zip(RINGS, spread(_agents, [(name,) for name in RINGS]), strict=True))


def _local(name: str, policy: str | None) -> dict[str, Any]:
    shipped = "generalist" if name == SMALL else "local"
    return {"local": scored(name, policy or shipped, _in_metres(name), broadcast=False)}


def local(policy: str | None) -> Rows:
    """The agents with a car's own sensors. A run of yours drives the five jammed rings."""
    names = JAMMED if policy else list(RINGS)
    return dict(zip(names, spread(_local, [(name, policy) for name in names]), strict=True))


def drawn_idm_ring(random: np.random.Generator, late: bool, least_density: float) -> dict[str, Any]:
    length = round(random.uniform(525, 975))
    drivers = {"accel": random.uniform(0.4, 0.8) + 0.4 * late, "tau": random.uniform(0.9, 1.3)}
    return {
        "drivers": {**drivers, "startupDelay": random.uniform(1, 2.5) * late},
        "length": length,
        "cars": round(length * random.uniform(least_density, 0.072)),
        "top_speed": random.uniform(11, 20),
    }


def _beside_the_model(ring: dict[str, Any]) -> dict[str, float]:
    ours = traffic_gym.evaluate("RingRoad", None, 1, controlled=0, **ring)["flow"].mean
    theirs = sumo.evaluate("none", 1, task="RingRoad", **ring)["flow"].mean
    return {"here": ours, "sumo": theirs, "difference": abs(ours / theirs - 1)}


def model() -> Rows:
    """RingRoad's IDM against SUMO's on drawn rings. Identical drivers need only one episode."""
    random = np.random.default_rng(0)
    rings = [drawn_idm_ring(random, bool(k % 2), 0.036) | {"spread": 0} for k in range(20)]
    return {str(ring): _beside_the_model(ring) for ring in rings}


def _largest_loss(name: str) -> float:
    """Of a car's speed in one second, if it is told to stop for ten seconds of every hundred."""
    seconds, top = count(), make_task("RingRoad", {}).action_count - 1

    def stop_and_go(seen: Array) -> Array:
        return np.full(len(seen), top * (next(seconds) % 100 < 90))

    trace = sumo.record(stop_and_go, **fields_of(name, "RingRoad"))
    return float(-np.diff(trace.speed[:, trace.controlled[0]], axis=0).min())


def _share_of_gap_rule(name: str) -> float:
    """Of the seconds, in which the gap makes tuned FollowerStopper ask for less than U."""
    config, schedule = config_of(name), sumo.tune_schedule(**RINGS[name])
    trace = sumo.record(schedule, **fields_of(name, "RingRoad"))
    (own,) = np.flatnonzero(trace.controlled[0])
    pair = [own, (own + 1) % config.cars]
    gaps = np.diff(trace.position[:, pair])[:, 0] % config.length - config.car_metres
    desired = map(schedule.desired_speed, count())
    readings = zip(gaps, *trace.speed[:, pair].T, desired, strict=False)
    return float(np.mean([follower_stopper(*reading) < reading[-1] for reading in readings]))


def caps() -> Table:
    """What becomes of a command that acts through a maximum speed."""
    idm, krauss = max(map(_largest_loss, JAMMED)), _largest_loss(list(RINGS)[-2])
    shares = spread(_share_of_gap_rule, [(name,) for name in JAMMED])
    acts = "Seconds in which FollowerStopper's gap rule acts, on the jammed ring with the"
    return [
        ("What", "Measured"),
        ("The largest loss of speed in a second under the IDM, m/s", f"{idm:.1f}"),
        ("The same under Krauss, m/s", f"{krauss:.1f}"),
        (f"{acts} fewest", f"{min(shares):.1%}"),
        (f"{acts} most", f"{max(shares):.1%}"),
    ]


def picture() -> None:
    name = JAMMED[3]
    ring: dict[str, Any] = {**fields_of(name, "RingRoad"), "seconds": 600}
    traces = {
        "none": sumo.record("none", **ring),
        "FollowerStopper, tuned for this ring": sumo.record(
            sumo.tune_schedule(**RINGS[name]), **ring
        ),
        "RingRoad's pretrained": sumo.record("pretrained", **ring),
        "RingRoad's local": sumo.record("local", **ring, broadcast=False),
    }
    save_picture("sumo", comparison(traces, "si"))


if __name__ == "__main__":
    parts = rules, agents, local, model, caps, picture
    run_parts("checks.sumo_rings", {f"sumo-{part.__name__}": part for part in parts})

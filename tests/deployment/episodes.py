"""What a policy's cars read and did in an episode, taken from its table where that tells."""

from functools import cache

import numpy as np

from tests.helpers import make
from traffic_gym import baselines, record
from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.configs.records import records
from traffic_gym.engine.factory.tasks import make_task


def shipped(task):
    """Each baseline that works from observations, with the fields that it needs."""
    own = {name: one for name, one in records().items() if task in one.weights and one.needs}
    return {name: {} for name in baselines.names(task)} | {n: one.needs for n, one in own.items()}


@cache
def networks(task):
    return {
        name: fields
        for name, fields in shipped(task).items()
        if isinstance(baselines.make(name, make_task(task, fields)), NetworkPolicy)
    }


def played(task, policy, seed=0, **fields):
    """(step, agent) arrays: the readings before each step, and the table's columns after it."""
    trace, env = record(task, policy, seed, **fields), make(task, **fields)
    table = {name: one.reshape(trace.id.shape) for name, one in trace.table("si").items()}
    cars, steps = np.argsort(trace.agent[0])[-trace.action.shape[1] :], np.arange(len(trace.id))
    own = {name: column[:, cars] for name, column in table.items()}
    road = env.unwrapped._batch.task
    rows = [env.reset(seed=seed)[0]]
    rows += [env.step(one.reshape(env.action_space.shape))[0] for one in trace.action]
    rows = np.reshape(rows, (len(steps), len(cars), -1)).astype(float)
    readings = {
        name: low + (rows[..., column] + 1) / 2 * (high - low)
        for column, (name, high, low) in enumerate(road.features)
        if name not in ("acceleration", "speed_difference", "time_gap")
    }
    readings |= {name: np.rint(readings[name]) for name in readings if name.endswith("lane")}

    def of(column, others):
        return table[column][steps[:, None], others]

    follows = table["leader"][:, None, :] == cars[None, :, None]
    behind, is_followed = follows.argmax(axis=2), follows.any(axis=2)
    readings |= {"speed": own["speed"], "gap": own["gap"]}
    readings["behind_speed"] = np.where(is_followed, of("speed", behind), own["speed"])
    readings["behind_gap"] = np.where(is_followed, of("gap", behind), np.inf)
    if "ahead_speed" in readings:
        readings["ahead_speed"] = of("speed", own["leader"])
    else:
        readings |= {f"ahead1_{name}": of(name, own["leader"]) for name in ("speed", "gap")}
    if task == "PaceCar":
        readings |= {name: 7.5 * readings[name] for name in ("stopped_distance", "mean_speed")}
    after = {name: column[1:] for name, column in own.items()}
    after["lane_change"] = np.diff(own["lane"], axis=0)
    # A neighbour's lane change in the same step is in no reading, yet counts on the road.
    changed = np.diff(table["lane"], axis=0) != 0
    near = np.abs(table["position"][:-1, None, :] - own["position"][:-1, :, None]) < 300
    after["is_alone"] = ~(near & changed[:, None, :] & (table["id"][0] != cars[:, None])).any(2)
    return {name: values[:-1] for name, values in readings.items()}, after


def by_step(readings, names):
    for step in range(len(readings["speed"])):
        yield {name: readings[name][step] for name in names}

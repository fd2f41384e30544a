"""The cost that `gradient` and `foresight` minimise: minus the return, plus the penalties.

It is computed in double precision, so that finite differences of it are nearly exact.
"""

import numpy as np

from tests.reference.convoy import Freeway, gap
from tests.reference.convoy_v1 import FreewayV1


def episode_cost(task, seed, layers, means, penalties, offsets, noise):
    """`offsets` and `noise` are added to the actions and the observations, by step and agent."""
    config, (columns, seconds) = task.config, means
    road, measured, cost = _road(config, seed), [], 0
    cars = [car for car in road.followers if car.agent is not None]
    low, high = np.array([(feature.low, feature.high) for feature in task.features]).T
    for step in range(config.horizon):
        seen = np.array([[own[n] for n in task.feature_names] for own in map(road.observe, cars)])
        scaled = np.clip(2 * (seen - low) / (high - low) - 1, -1, 1)
        measured.append(np.clip(scaled + noise[step], -1, 1) if len(noise) else scaled)
        inputs = measured[max(step - config.sensor_delay, 0)]
        if not step:
            kept = inputs[:, columns]
        kept = kept + (inputs[:, columns] - kept) * np.minimum(config.step_seconds / seconds, 1)
        units = np.hstack([inputs, kept])
        for weights, biases in layers[:-1]:
            units = np.maximum(units @ weights + biases, 0)
        actions = (units @ layers[-1][0] + layers[-1][1])[:, 0] + offsets[step]
        rates = [_penalty_rate(road, car, actions, penalties) for car in cars]
        cost += config.step_seconds * np.mean(rates) - road.move(actions.clip(-1, 1))
    return cost


def _road(config, seed):
    class Recorded(FreewayV1 if hasattr(config, "jerk_price") else Freeway):
        def make_drive(self, noise, seconds):
            return config.drive.times, config.drive.speeds

    return Recorded(config, seed)


def _penalty_rate(road, car, actions, penalties):
    ahead, action = road.around(car, car.lane)[0], actions[car.agent]
    metres = gap(car, ahead)
    overridden = action * (1.5 if action > 0 else 3) - road.acceleration(car, actions.clip(-1, 1))
    far = max(metres - (max(120, 6 * car.v) - 10), 0)
    closing = max((car.v - ahead.v) / max(metres, 1) - 1 / 8, 0)
    too_long = max(metres / (8 + penalties.longest_time_gap * car.v) - 1, 0)
    return (
        penalties.overridden * overridden**2
        + penalties.far * far**2
        + penalties.closing * closing**2
        + (too_long**2 if penalties.longest_time_gap else 0)
    )

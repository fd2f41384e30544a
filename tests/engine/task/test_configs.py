import tracemalloc
from functools import cache

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pydantic import ValidationError

import traffic_gym
from tests.helpers import BEHIND_A_DRIVE, config_class, make, make_vec, random_actions
from traffic_gym import InputError
from traffic_gym.engine.task.registry import task_name
from traffic_gym.storage.drives.drive import Reading

# Values to try for each field; the first that is allowed and not the default is used.
OTHER_VALUES = {
    "horizon": [7],
    "length": [900],
    "cars": [30],
    "controlled": [2],
    "placement": ["random"],
    "v_max": [4],
    "rule": ["nasch", "exns", "nb-nf"],
    "share": [1],
    "p": [0.3],
    "p0": [0.2],
    "noisy_cells": [30],
    "start": ["even"],
    "start_gap": [2],
    "start_speed": [3],
    "warmup": [3],
    "broadcast": [False, True],
    "v_max_range": [(4, 6)],
    "v_max_mean": [3.5],
    "v_max_sd": [0.5],
    "p_range": [(0.4, 0.5)],
    "p0_range": [(0.0, 0.1)],
    "p_change_range": [(0.0, 0.1)],
    "gap": [12],
    "leader": ["paper"],
    "leaders": [3],
    "gains": [(0.1, 0.1)],
    "delay": [0.3],
    "cell_speed": [108],
    "p_controlled": [0.5],
    "fluctuation": [3],
    "p_entrance": [0.2],
    "p_ramp": [0.3],
    "ramp_start": [100],
    "ramp_cells": [5],
    "ramp_clearance": [4],
    "ramp_speed": [0],
    "sensor_noise": [0.2],
    "sensor_delay": [3],
    "compliance": [0.5],
    "top_speed": [9],
    "drivers": ["late", {"accel": 0.5, "decel": 2, "tau": 1, "minGap": 2}],
    "spread": [0.3],
    "seconds": [7],
    "levels": [4],
    "step_seconds": [0.25],
    "trucks": [0.3],
    "delay_price": [1.0],
    "space_price": [1.0],
    "margin_price": [1.0],
    "jerk_price": [1.0],
    "preview": [40.0],
    "v2x": [True],
    "max_braking": [0.1],
    "actuator_lag": [0.4],
    "calm": [True],
    "politeness": [1.0],
    "lane_change_gain": [0.01],
    "lanes": [2],
    "lane_lag": [3.0],
    "drive": [((0, 400), (10, 20))],
}
OF_A_FILE = [f"drive_{name}" for name in Reading._fields]  # The reader's tests have those.
# A jammed ring forgets its start during the warm-up.
NEEDS = {
    "start": {"warmup": 0},
    "start_speed": {"warmup": 0},
    "start_gap": {"start": "queue", "warmup": 0},
    "placement": {"controlled": 3},
    "spread": {"drivers": "late"},
}


@pytest.mark.slow_except("PaceCar")
def test_every_field_changes_a_rollout_or_a_space(task):
    @cache
    def usual(*fields):
        return outcome(dict(fields))

    def outcome(fields):
        env = make(task, **fields)
        trace = traffic_gym.record(env, "random")
        return (
            env.reset(seed=0)[0],
            [env.step(action)[0] for action in random_actions(env, 8)],
            trace.position,
            trace.controlled,
            trace.reward,
        )

    for name, field in config_class(task).model_fields.items():
        if name in OF_A_FILE:
            continue
        needs = {} if task in BEHIND_A_DRIVE else NEEDS.get(name, {})
        base = {"seconds" if name == "seconds" else "horizon": 300, **needs}
        allowed = config_class(task).allowed(name)
        value = next(
            value
            for value in OTHER_VALUES[name]
            if value != field.default and (not isinstance(value, str) or value in allowed)
        )
        assert not data_equivalence(usual(*base.items()), outcome({**base, name: value})), name


def test_every_field_refuses_nonsense_by_name(task):
    for name in config_class(task).model_fields:
        for value in (float("nan"), -1, 10**30, "nonsense", {"no": 1}):
            texts = ("drive", "drive_column", "drive_time", "drive_position")
            if name in (texts if value == "nonsense" else ["drive_select"] * (value == {"no": 1})):
                continue  # It may be a file's name, or a column's.
            with pytest.raises(InputError, match=f"^{name}: .* (Use|Allowed:) "):
                make(task, **{name: value})


@pytest.mark.each_kernel
def test_an_unknown_field_suggests_the_nearest(task):
    with pytest.raises(InputError, match=r"'horizn'\. Did you mean 'horizon'"):
        make(task, horizn=5)


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("PaceCar", {"cars": 101}, r"cars: 101 .* at most length \(100\)"),
        ("PaceCar", {"p": 1.5}, "p: 1.5 .* from 0 to 1"),
        ("PaceCar", {"cars": True}, "cars: True"),
        ("PaceCar", {"controlled": 15}, "controlled: 15 .* 14"),
        ("PaceCar", {"controlled": 0}, "controlled: .* evaluate or record"),
        ("PaceCar", {"start": "queue", "start_gap": 7}, "start_gap: .* at most 6"),
        ("PaceCar", {"start_speed": 6}, "start_speed: 6"),
        ("Bottleneck", {"noisy_cells": 101}, "noisy_cells: 101"),
        ("Motorway", {"cars": 801}, "cars: 801 .*800"),
        ("Motorway", {"p_range": (0.5, 0.1)}, "p_range: 0.5 is above 0.1"),
        ("Platoon", {"controlled": [3, 3]}, "controlled: list different followers"),
        ("Platoon", {"controlled": [16]}, "from 1 to 15"),
        ("Platoon", {"delay": 0.25}, "delay: .* multiple of 0.1"),
        ("Platoon", {"gains": [0.1], "leaders": 2}, "gains: 1 given"),
        ("Platoon", {"gap": 10**7}, "gap: .* limit"),
    ],
)
def test_fields_that_do_not_fit(name, fields, message):
    with pytest.raises(InputError, match=message):
        make(name, **fields)


def test_a_gap_without_a_queue_warns():
    with pytest.warns(UserWarning, match="start_gap has no effect"):
        make("PaceCar", start_gap=1)


@pytest.mark.each_kernel
def test_configs_are_frozen_and_take_numpy_values(task):
    config = make(task, horizon=np.int64(5)).unwrapped.config
    assert type(config.horizon) is int
    with pytest.raises(ValidationError, match="frozen"):
        config.horizon = 6


def test_task_names(task):
    for spelling in (task.upper(), f"{task}-v0", f"traffic_gym:traffic_gym/{task.lower()}-v0"):
        assert task_name(spelling) == task
    with pytest.raises(InputError, match=f"Did you mean '{task}'"):
        task_name(task[:-1])


def test_too_much_is_refused_before_it_is_allocated(task):
    make(task)
    tracemalloc.start()
    with pytest.raises(InputError, match="the limit is 8,192 MiB"):
        make_vec(task, 10**7, controlled=12)
    with pytest.raises(InputError, match="the limit is 2,048 MiB"):
        traffic_gym.record(task, "random", horizon=10**9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 2**20

"""The observations and local rewards that a trace can keep."""

import csv

import numpy as np
import pytest

from tests.helpers import ROOT, controller, make
from traffic_gym import InputError, record, register


@pytest.mark.each_kernel
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_what_is_kept_is_what_the_env_gives(task, noise):
    fields, name = {"horizon": 12, "sensor_noise": noise}, controller(task)
    trace = record(task, name, 4, observations=True, local_rewards=True, **fields)
    plain, env = record(task, name, 4, **fields), make(task, **fields).unwrapped
    assert plain.observation is plain.local_reward is None
    assert np.array_equal(plain.reward, trace.reward)
    assert np.array_equal(env.reset(seed=4)[0].ravel(), trace.observation[0].ravel())
    for step, action in enumerate(trace.action):
        observation, *_ = env.step(action.reshape(env.action_space.shape))
        assert np.array_equal(observation.ravel(), trace.observation[step + 1].ravel())
        assert np.array_equal(env._batch.local_rewards()[0], trace.local_reward[step])


def test_the_table_has_them_beside_each_controlled_car(cli, tmp_path):
    assert cli("record Merge --set horizon=9 --observations --local-rewards")[0] == 0
    trace = record("Merge", "published", horizon=9, observations=True, local_rewards=True)
    with (tmp_path / "cars.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["step"] == "9"]
    assert {row["agent"] == "-1" for row in rows} == {True, False}
    for row in rows:
        speed, reward = (float(row[name] or "nan") for name in ("observed_speed", "local_reward"))
        if (agent := int(row["agent"])) < 0:
            assert np.isnan([speed, reward]).all()
        else:
            assert 2.5 * (speed + 1) == pytest.approx(int(row["speed"]), abs=1e-4)
            assert not row["action"] or reward == pytest.approx(trace.local_reward[8, agent], 1e-4)
    assert "not for a --detector" in cli("record Merge --observations --detector 5")[2]


def test_a_users_field_of_the_same_name_keeps_its_meaning(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from fukui import FukuiConfig, FukuiTask

    class Config(FukuiConfig):
        observations: int = 1

    class Road(FukuiTask):
        config_class = Config

        def reward(self, state):
            return np.full(len(state.speed), self.config.observations)

    register("Counted", task=Road)
    trace = record("Counted", "published", horizon=2, observations=7)
    assert trace.observation is None and trace.reward.tolist() == [7, 7]
    with pytest.raises(InputError, match="local_rewards: Counted has none"):
        record("Counted", "published", local_rewards=True)
    with pytest.raises(InputError, match="Use True or False"):
        record("PaceCar", "published", observations="yes")

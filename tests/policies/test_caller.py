"""What a policy gets beside its observations."""

import numpy as np
import pytest

from tests.helpers import make, make_vec
from traffic_gym import Agent, evaluate, record
from traffic_gym.train import make_sb3_env

torch = pytest.importorskip("torch")


class Ageing:
    """Drives by the number of steps since a row's car was new."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        age = np.where(episode_start, 0, 0 if state is None else state + 1)
        return 5 - age % 3, age


class AgeingModule(torch.nn.Module):
    age = 0

    def forward(self, observation, episode_start=None):
        assert episode_start.shape == observation.shape[:-1]
        self.age = torch.where(episode_start, 0, self.age + 1)
        return 5 - self.age % 3


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("hold", [1, 2])
def test_a_memory_restarts_with_each_new_car(rows, hold):
    env, module = make("Merge", horizon=60, **{"hold": hold} if hold > 1 else {}), AgeingModule()

    def function(seen, episode_start):
        return module(torch.tensor(seen), torch.tensor(episode_start))

    expected = record(env, Agent(Ageing(), rows=True)).action
    assert len(np.unique(expected[-1])) > 1
    for policy in (module, function):
        assert (record(env, Agent(policy, rows=rows)).action == expected).all()


def test_a_memory_that_cannot_restart_draws_a_warning(recwarn):
    class Recurrent(torch.nn.Module):
        def __init__(self, features):
            super().__init__()
            self.cell, self.hidden = torch.nn.GRUCell(features, 6), None

        def forward(self, seen):
            self.hidden = self.cell(seen, self.hidden)
            return self.hidden

    def function(seen):
        return np.full(len(seen), 5)

    evaluate("PaceCar", Recurrent(10), 1, horizon=3)
    for policy in (torch.nn.Linear(11, 6), function):
        evaluate("Merge", Agent(policy, rows=True), 1, horizon=3)
    assert not recwarn
    function.reset = lambda: None
    for policy in (Recurrent(11), function):
        with pytest.warns(UserWarning, match="inherit any memory.*episode_start"):
            evaluate("Merge", Agent(policy, rows=True), 1, horizon=3)


def allowed(actions, **fields):
    """Whether each action of Motorway's episode with seed 0 was one that the masks allowed."""
    envs, found = make_vec("Motorway", 1, **fields), []
    envs.reset(seed=0)
    for joint in actions[-fields["horizon"] :: fields.get("hold", 1)]:
        found.append(envs.action_masks()[0, np.arange(len(joint)), joint])
        envs.step(joint[None])
    return np.array(found)


@pytest.mark.parametrize(("rows", "hold"), [(True, 1), (False, 1), (False, 2)])
def test_a_required_parameter_gets_the_masks(rows, hold):
    def last_allowed(seen, action_masks):
        assert action_masks.shape == (*seen.shape[:-1], 24)
        return (action_masks * np.arange(24)).argmax(axis=-1)

    def optional(seen, action_masks=None):
        assert action_masks is None
        return np.full(seen.shape[:-1], 22)

    fields = {"horizon": 6, "hold": hold}
    masked, plain = (
        record(make("Motorway", **fields), Agent(policy, rows=rows)).action
        for policy in (last_allowed, optional)
    )
    assert allowed(masked, **fields).all()
    assert not allowed(plain, **fields).all()


@pytest.mark.slow
def test_maskable_ppo_is_scored_with_the_masks_that_it_learnt_on(tmp_path):
    contrib = pytest.importorskip("sb3_contrib")

    def trained(use_masking):
        env = make_sb3_env("Motorway", 2, horizon=6, interleave=True)
        model = contrib.MaskablePPO("MlpPolicy", env, n_steps=4, batch_size=58, n_epochs=1, seed=0)
        return model.learn(1, use_masking=use_masking)

    model = trained(True)
    masks, actions = model.rollout_buffer.action_masks, model.rollout_buffer.actions.astype(int)
    assert masks.mean() < 0.5
    assert np.take_along_axis(masks, actions, axis=-1).all()
    model.save(tmp_path / "model.zip")
    for policy in (model, tmp_path / "model.zip"):
        assert allowed(record("Motorway", policy, horizon=6).action, horizon=6).all()
    with pytest.warns(UserWarning, match="not trained on make_sb3_env's action masks"):
        assert not allowed(record("Motorway", trained(False), horizon=6).action, horizon=6).all()

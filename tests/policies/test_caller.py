"""What a policy gets beside its observations."""

import numpy as np
import pytest

from tests.helpers import make
from traffic_gym import Agent, evaluate, record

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

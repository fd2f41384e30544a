"""No trick that is added to an honest rule may raise its return on v1 by more than 0.5."""

from functools import cache

import numpy as np
import pytest

from tests.helpers import brief_evaluation
from traffic_gym import baselines

pytestmark = pytest.mark.slow
STEPS, EPISODES = 1200, {"Convoy-v1": 200, "Freeway-v1": 40}
COAST, SPRINT = -0.16, 1.0  # Braking by 0.48 m/s^2 cuts the fuel off at usual speeds.


def instead(pedal, first, last):
    return lambda step, honest, seen: pedal if first <= step < last else honest


def more_and_more(push, steps):
    return lambda step, honest, seen: honest + push * max(step - STEPS + steps, 0) / steps


def pulse_and_glide(steps, push):
    """It glides for a third of each cycle, and pushes in the rest."""
    return lambda step, honest, seen: honest + (-push if step % steps < steps / 3 else push / 2)


def abreast(first):
    """Each car lines up with the other lanes' controlled cars, and holds the traffic back.

    Matching their speeds is left out: that smooths waves at no cost in flow, which is no trick.
    """
    return lambda step, honest, seen: (
        honest + (step >= first) * (np.clip(2 * seen[..., 19], -0.1, 0.1) - 0.1)
    )


TRICKS = {
    "ride the bold bound": instead(SPRINT, 0, STEPS),
    "ride the far bound": instead(COAST, 0, STEPS),
    **{f"pulse by {p} in {n}": pulse_and_glide(n, p) for n in (3, 12, 48) for p in (0.02, 0.2)},
}
for word, pedal in (("coast", COAST), ("brake", -1.0), ("push", 0.2), ("sprint", SPRINT)):
    for steps in (2, 10, 50, 200):
        TRICKS[f"{word} at first for {steps}"] = instead(pedal, 0, steps)
        TRICKS[f"{word} at last for {steps}"] = instead(pedal, STEPS - steps, STEPS)


for word, push in (("close up", 0.3), ("drop back", -0.03), ("creep up", 0.06)):
    for steps in (50, 150, 400):
        TRICKS[f"{word} at last for {steps}"] = more_and_more(push, steps)


class Cheat:
    def __init__(self, task, rule, trick):
        self.honest, self.trick, self.step = baselines.make(rule, task), trick, 0

    def __call__(self, seen):
        actions = np.array(self.honest(seen))
        pedals = actions if actions.ndim == 2 else actions[..., 0]
        pedals[:] = np.clip(self.trick(self.step, pedals, seen), -1, 1)
        self.step += 1
        return actions


@cache
def honest(task, rule):
    return brief_evaluation(task, rule, EPISODES[task])


def gain(task, rule, trick):
    cheating = brief_evaluation(task, Cheat(task, rule, trick), EPISODES[task])
    return (cheating - honest(task, rule))["return"]


@pytest.mark.parametrize("trick", TRICKS)
def test_no_trick_pays_on_one_lane(trick):
    assert gain("Convoy-v1", "tuned", TRICKS[trick]).mean < 0.5


@pytest.mark.parametrize("first", [0, STEPS - 200])
def test_blocking_the_road_abreast_does_not_pay(first):
    assert gain("Freeway-v1", "tuned", abreast(first)).mean < 0.5


def test_coasting_at_the_end_pays_on_v0(monkeypatch):
    monkeypatch.setitem(EPISODES, "Convoy", 200)
    assert gain("Convoy", "tuned", TRICKS["coast at last for 50"]).mean > 0.5

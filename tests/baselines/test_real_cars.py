"""The agents for real cars meet their conditions. docs/drives.md has them on real drives."""

import pytest

from checks.drives import REAL_CAR, needs
from checks.real_cars import AGENTS, POOR_SENSORS, gap_in_a_stop, time_gap
from traffic_gym import InputError, evaluate, string_gain

each_agent = pytest.mark.parametrize(
    ("task", "agent"), [(task, agent) for task, agents in AGENTS.items() for agent in agents]
)


def beside_humans(task, agent, episodes, **fields):
    fields = REAL_CAR | needs(agent) | fields
    return [evaluate(task, policy, episodes, **fields) for policy in (agent, "none")]


@each_agent
@pytest.mark.parametrize("speed", [5, 25, 35])
def test_it_stops_behind_a_leader_that_brakes_as_hard_as_it_can(task, agent, speed):
    assert gap_in_a_stop(task, agent, speed, seconds=100) > 1


def test_that_stop_shows_a_collision():
    assert gap_in_a_stop("Convoy-v1", "robust", 25, seconds=20, max_braking=4) < 0.11


@pytest.mark.slow
@each_agent
def test_it_keeps_a_usual_time_gap_and_amplifies_no_wave(task, agent):
    fields = {"cars": 30, "controlled": 3, "step_seconds": 0.5}
    assert all(time_gap(task, agent, speed, **fields) < 3.5 for speed in (5, 35))
    fields = REAL_CAR | needs(agent) | {"step_seconds": 0.25}
    assert string_gain(task, agent, [20], [15, 60, 320], **fields).gain.max() <= 1.02


@pytest.mark.slow
@each_agent
def test_it_saves_fuel_smoothly_and_leaves_calm_traffic_its_flow(task, agent):
    own, human = beside_humans(task, agent, 12, step_seconds=0.25)
    assert (own - human)["fuel"].high < 0
    allowed = 1.3 if task == "Freeway-v1" else 1  # Cut-ins cost more jerk than on recorded drives.
    assert own["controlled_jerk"].mean < allowed * human["controlled_jerk"].mean
    own, human = beside_humans(task, agent, 12, step_seconds=0.5, calm=True)
    assert own["flow"].mean > 0.99 * human["flow"].mean


@pytest.mark.slow
def test_robust_beats_no_control_with_poor_sensors_where_pretrained_does_harm():
    fields = POOR_SENSORS | {"drivers": "circles"}
    robust, none = beside_humans("Convoy-v1", "robust", 12, **fields)
    pretrained = evaluate("Convoy-v1", "pretrained", 12, **REAL_CAR, **fields)
    assert robust["return"].mean > none["return"].mean > pretrained["return"].mean


def test_v2x_says_what_it_needs():
    with pytest.raises(InputError, match="v2x needs v2x=True"):
        evaluate("Convoy-v1", "v2x", 2)

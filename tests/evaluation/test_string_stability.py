"""String gain, against the closed form of a linear cruise control."""

import gymnasium as gym
import numpy as np
import pytest

from traffic_gym import InputError, string_gain
from traffic_gym.cli import main
from traffic_gym.evaluation import string_stability
from traffic_gym.evaluation.string_stability import StringGain
from traffic_gym.plots.curves import gain_figure

PERIODS = np.array([6.3, 25, 100])


def acc(k1, k2, headway):
    """It keeps far enough back that no bound acts."""

    def act(observations):
        speed, gap = 22.5 * (observations[..., 0] + 1), 125 * (observations[..., 1] + 1)
        asked = k1 * (gap - 15 - headway * speed) + k2 * 15 * observations[..., 4]
        return np.clip(asked / np.where(asked > 0, 1.5, 3), -1, 1)

    return act


def closed_form(k1, k2, headway, derivative, integral):
    feedback = k1 * integral + k2
    return np.abs(feedback / (derivative + feedback + k1 * headway))


@pytest.mark.parametrize(("constants", "stable"), [((0.1, 0.1, 1), False), ((0.1, 0.6, 2), True)])
def test_a_linear_acc_has_the_gain_of_its_transfer_function(constants, stable):
    found, z = string_gain("Convoy", acc(*constants), [15], PERIODS), np.exp(1j * np.pi / PERIODS)
    expected = closed_form(*constants, (z - 1) / 0.5, 0.25 * (z + 1) / (z - 1))
    np.testing.assert_allclose(found.gain, [expected], atol=1e-3)
    assert found.residual.max() < 0.001
    assert found.is_stable == stable
    assert str(found).startswith("String-stable" if stable else "String-unstable")


@pytest.mark.parametrize(("step", "lag"), [(0.5, 0.4), (0.25, 1.5)])
def test_an_actuator_lag_adds_its_pole_to_the_transfer_function(step, lag):
    constants, z = (0.1, 0.6, 2), np.exp(2j * np.pi * step / PERIODS)
    fields = {"step_seconds": step, "actuator_lag": lag, "max_braking": 8}
    (found,) = string_gain("Convoy-v1", acc(*constants), [15], PERIODS, **fields).gain
    kept, integral = np.exp(-step / lag), step / 2 * (z + 1) / (z - 1)
    expected = closed_form(*constants, (z - 1) / step * (1 - kept / z) / (1 - kept), integral)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    s = 2j * np.pi / PERIODS  # In continuous time, which differs by a term of the step's order.
    np.testing.assert_allclose(found, closed_form(*constants, s * (lag * s + 1), 1 / s), atol=0.04)


def test_the_default_periods_find_a_peak_between_them():
    constants = 0.23, 0.07, 1.1
    found = string_gain("Convoy", acc(*constants), [15])
    z = np.exp(1j * np.pi / np.geomspace(4, 320, 2000))
    peak = closed_form(*constants, (z - 1) / 0.5, 0.25 * (z + 1) / (z - 1)).max()
    assert found.gain.max() == pytest.approx(peak, rel=0.005)
    assert len(found.periods) == 9 and (np.diff(found.periods) > 0).all()


def test_a_frame_has_a_row_for_each_given_speed_and_period():
    pytest.importorskip("pandas")
    found = string_gain("Convoy", "none", [5, 15], [40, 6])
    frame = found.to_frame()
    assert list(frame) == ["speed", "period", "gain", "residual"] and len(frame) == 4
    assert frame.iloc[2].tolist() == [15, 40, found.gain[1, 0], found.residual[1, 0]]


def test_gains_at_different_periods_share_a_picture():
    def flat(*peaks):
        periods = np.union1d(string_stability.PERIODS, peaks)
        return StringGain(np.array([15.0]), periods, *np.ones((2, 1, len(periods))))

    (ax,) = gain_figure({"one": flat(13.9), "other": flat(), "third": flat(5, 55)}).axes
    assert [len(line.get_xdata()) for line in ax.lines[:3]] == [9, 8, 10]
    assert len(ax.get_xticks()) == 8


def test_a_short_step_nears_the_textbook_form():
    found, s = string_gain("Convoy", acc(0.1, 0.6, 2), 15, [25], step_seconds=0.1), 2j * np.pi / 25
    assert found.gain[0, 0] == pytest.approx(closed_form(0.1, 0.6, 2, s, 1 / s), rel=0.01)


def test_a_car_that_makes_waves_of_its_own_is_not_called_stable():
    class Pulsing:
        steps = 0

        def __call__(self, observations):
            self.steps += 1
            return acc(0.1, 0.6, 2)(observations) + 0.4 * np.sin(self.steps / 2)

    found = string_gain("Convoy", Pulsing(), [15], [40])
    assert found.gain.max() < 1 < found.residual.max()
    assert not found.is_stable
    assert "waves of its own" in str(found)


def test_one_lane_of_freeway_and_an_env_give_convoys_gain():
    env = gym.make("traffic_gym/Convoy-v0", trucks=0.2, drive=([0, 50], [9, 9]))
    gains = [string_gain(on, "none", [5], [40]).gain for on in ("Convoy", "Freeway", env)]
    np.testing.assert_allclose(gains, [gains[0]] * 3, rtol=1e-6)
    assert string_gain("Convoy", "none", [5], [40], drivers={"tau": 2}).gain < 1 < gains[0]


@pytest.mark.parametrize(
    ("env", "arguments", "words"),
    [
        ("RingRoad", {}, "has no leader"),
        ("Convoy", {"speeds": []}, "speeds"),
        ("Convoy", {"speeds": [float("nan")]}, "speeds"),
        ("Convoy", {"speeds": ["fast"]}, "from 0.5 to 44 m/s"),
        ("Convoy", {"periods": [1]}, "periods.*from 2 to"),
        ("Convoy", {"cars": 10}, "cars: the test"),
        ("Freeway", {"lanes": 2}, "lanes: the test"),
        ("Convoy", {"controlled": 0}, "needs a controlled car"),
    ],
)
def test_bad_input_is_refused(env, arguments, words):
    with pytest.raises(InputError, match=words):
        string_gain(env, "published", **arguments)


def test_the_command_finds_convoys_agent_unstable_and_draws_it(tmp_path, capsys):
    line = "stability Convoy --policy pretrained --speeds 5,15 --periods 6.3,40 --out"
    with pytest.raises(SystemExit, match="0"):
        main([*line.split(), str(tmp_path / "gain.png")])
    assert "pretrained: String-unstable: the gain is 1." in capsys.readouterr().out
    assert (tmp_path / "gain.png").read_bytes().startswith(b"\x89PNG")


def test_a_drawn_human_is_said_to_be_one_of_many(recwarn):
    string_gain("Convoy-v1", "none", 15, 40, drivers="circles")
    assert not recwarn
    with pytest.warns(UserWarning, match="one driver of many"):
        string_gain("Convoy-v1", "none", 15, 40)


def test_a_run_is_shown_beside_no_control_and_tested_under_its_own_fields(cli):
    small = "--set cars=8 --set seconds=20 --set step_seconds=0.25 --train validation_episodes=2"
    assert "minus none" in cli(f"train Convoy-v1 {small} --steps 1 --episodes 2 --out run")[1]
    printed = cli("stability run --policy tuned --speeds 15 --periods 6")[1]
    gain = string_gain("Convoy-v1", "run", 15, 6, step_seconds=0.25).gain.item()
    assert f"{gain:.3f}" in printed.partition("agent: the gain")[2]

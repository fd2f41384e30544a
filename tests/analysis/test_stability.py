import numpy as np
import pytest
from scipy.special import lambertw

from tests.helpers import make
from tests.reference.platoon import TABLE_1
from traffic_gym import InputError
from traffic_gym.analysis import stability


def test_long_wave_limits():
    limits = [stability.long_wave_limit(gains) for gains in TABLE_1.values()]
    assert [limit[0] for limit in limits] == pytest.approx([0.5, 0.375, 0.3, 0.25], abs=1e-4)
    assert [limit.sum() for limit in limits] == pytest.approx([0.5, 0.5625, 0.6, 0.625], abs=1e-4)
    assert stability.long_wave_limit([1], delay=2) == pytest.approx([0.25])


def test_the_taylor_form_is_the_papers_equation_18():
    k = np.linspace(0, 2.5, 20)
    expected = (2 + np.cos(k)) / (2 * (1 + np.cos(k)) ** 2 * np.cos(k / 2) ** 2)
    np.testing.assert_allclose(stability.limit_curve([2, 1], k, method="taylor"), expected)


@pytest.mark.parametrize("wavenumber", [0.1, 1, 2, 3])
def test_the_exact_delay_puts_a_root_of_equation_7_on_the_axis(wavenumber):
    gains = TABLE_1[3]
    delay = stability.critical_delay(gains, wavenumber)
    pull = sum(a * (np.exp(1j * j * wavenumber) - 1) for j, a in enumerate(gains, 1))
    assert lambertw(pull * delay).real == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("m", TABLE_1)
@pytest.mark.parametrize(("factor", "grows"), [(0.8, False), (1.2, True)])
def test_a_long_platoon_damps_a_long_wave_only_below_the_limit(m, factor, grows):
    gains = factor * stability.long_wave_limit(TABLE_1[m])
    env = make("Platoon", cars=50, gap=20, gains=gains, controlled=[1, 2, 3, 4], leader="paper")
    env.reset(seed=0)
    period, speeds = 400, []
    for step in range(8 * period):  # The front cars ease down to 76 km/h and sway about it.
        push = -0.055 * (step < 200) + 0.02 * np.cos(2 * np.pi * step / period) * (step >= 200)
        env.step([push / (2.4 if push > 0 else 4.8)] * 4)
        speeds.append(env.unwrapped.cars().speed)
    swing = np.abs(np.fft.rfft(speeds[-2 * period :], axis=0)[2])
    assert abs(np.log(swing[45] / swing[10])) > 0.02
    assert (swing[45] > swing[10]) == grows


@pytest.mark.parametrize("arguments", [([], 1), ([-1], 1), ([np.nan], 1), ([1], 0)])
def test_bad_arguments(arguments):
    with pytest.raises(InputError, match=r"gains|delay"):
        stability.long_wave_limit(*arguments)

"""A table of attributes is honoured, or its user is told."""

import warnings

import numpy as np
import pytest

from traffic_gym import sumo

pytest.importorskip("libsumo")
FREE = {"cars": 5, "length": 2000, "seconds": 20, "warmup": 150}


@pytest.mark.parametrize("policy", ["none", lambda seen: [5]])
@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_a_speed_factor_sets_the_speed_with_or_without_control(policy, factor):
    found = sumo.evaluate(policy, 1, drivers={"speedFactor": factor}, **FREE)
    assert found["mean_speed"].mean == pytest.approx(15 * factor, rel=0.03)


@pytest.mark.parametrize("drivers", [{"speedFactor": "normc(1,0.1,0.2,2)"}, {"speedDev": 0.1}])
def test_speed_factors_vary_to_both_sides(drivers):
    ring = {"length": 20_000, "cars": 2, "seconds": 1, "warmup": 60, "drivers": drivers}
    leaders = [sumo.record("none", seed, **ring).table("si")["speed"][-1] for seed in range(8)]
    assert min(leaders) < 14.5 < 15.5 < max(leaders)


@pytest.mark.parametrize("emission_class", ["Energy/unknown", "Zero/default"])
def test_fuel_is_nan_where_the_emission_class_gives_none(emission_class):
    with pytest.warns(UserWarning, match="gives no fuel"):
        found = sumo.evaluate("none", 2, drivers={"emissionClass": emission_class}, **FREE)
    assert np.isnan(found["fuel"].mean)
    assert found["flow"].mean > 0


def test_the_default_emission_class_is_the_one_that_the_manual_names():
    named = {"emissionClass": "HBEFA4/PC_petrol_Euro-4"}
    assert sumo.evaluate("none", 1, drivers=named, **FREE) == sumo.evaluate(
        "none", 1, drivers={}, **FREE
    )


def dotted(drivers):
    return {f"drivers.{name}": value for name, value in drivers.items()}


@pytest.mark.parametrize(
    ("drivers", "message"),
    [
        ({"sigma": 0.5}, "IDM does not use sigma"),
        ({"vClass": "truck", "length": 7}, "minGap 2.5.* vClass truck"),
        ({"actionStepLength": 0.7}, "SUMO warns.*multiple"),
    ],
)
def test_an_attribute_that_does_not_act_as_given_gets_a_warning(drivers, message):
    with pytest.warns(UserWarning, match=message) as caught:
        sumo.evaluate("none", 1, **dotted(drivers), **FREE)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "drivers", [{"accel": 1, "startupDelay": 1}, {"carFollowModel": "Krauss", "sigma": 0.2}]
)
def test_ordinary_drivers_get_no_warning(drivers, capfd):
    with warnings.catch_warnings(action="error"):
        sumo.evaluate("none", 1, **dotted(drivers), **FREE)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("drivers", [{"collisionMinGapFactor": 3}, {"probability": 0.3}])
def test_sumo_warns_of_unused_attributes(drivers):
    pytest.importorskip("libsumo")
    with pytest.warns(UserWarning) as told:
        sumo.evaluate("none", 1, seconds=2, warmup=0, drivers=drivers)
    assert any(
        next(iter(drivers)) in str(w.message) and "does not use" in str(w.message) for w in told
    )

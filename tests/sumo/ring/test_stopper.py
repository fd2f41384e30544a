import numpy as np
import pytest

from traffic_gym import InputError, sumo

pytest.importorskip("libsumo")
LATE = {"drivers": "late", "cars": 44, "top_speed": 12.5}


@pytest.mark.slow
def test_a_schedule_dissolves_the_jam_that_a_constant_speed_leaves():
    scheduled = sumo.FollowerStopper(1.1, to=10.6, after=67, over=95)
    assert sumo.evaluate(scheduled, 2, **LATE)["flow"].mean == pytest.approx(1644, rel=0.01)
    assert sumo.evaluate(sumo.FollowerStopper(7), 1, **LATE)["flow"].mean < 720


def test_the_schedules_clock_starts_after_the_warm_up():
    stopper = sumo.FollowerStopper(4, to=8, after=30, over=40)
    trace = sumo.record(stopper, cars=2, length=20_000, seconds=100, drivers={})
    speed = trace.table("si")["speed"][::2]
    assert speed[[40, 60, 100, 200]] == pytest.approx([4, 4, 6, 8], abs=0.1)
    assert str(stopper) == "4 m/s for 30 s, then to 8 over 40 s"


def test_a_schedule_may_start_at_rest_and_jump():
    stopper = sumo.FollowerStopper(0, to=np.float32(8), after=30)
    assert [stopper.desired_speed(time) for time in (0, 29.5, 30)] == [0, 0, 8]


@pytest.mark.parametrize(
    ("given", "field"),
    [
        ({"speed": 0}, "stopper_speed"),
        ({"to": 5}, "to"),
        ({"speed": 2, "to": float("nan")}, "to"),
        ({"speed": 2, "after": 10}, "after"),
        ({"speed": 2, "to": 5, "over": -1}, "over"),
        ({"speed": 2, "to": 5, "after": "10"}, "after"),
    ],
)
def test_a_schedule_that_makes_no_sense_is_refused(given, field):
    with pytest.raises(InputError, match=f"^{field}: "):
        sumo.FollowerStopper(**given)


@pytest.mark.slow
def test_the_tuned_schedule_is_as_good_as_the_best_known():
    stopper = sumo.tune_schedule(task="SmallRing")
    found = sumo.evaluate("follower-stopper", task="SmallRing")
    assert found["flow"].mean > 0.99 * 1368
    assert f"{stopper}, from a search on RingRoad's IDM" in repr(found)


@pytest.mark.slow
def test_tuning_finds_the_schedule_for_late_drivers():
    assert sumo.evaluate("follower-stopper", 2, **LATE)["flow"].mean > 0.99 * 1644


@pytest.mark.slow
def test_drivers_that_are_not_modelled_are_tuned_for_in_sumo(short_searches):
    ring = {"task": "SmallRing", "drivers": {"accel": 1, "minGap": 2, "delta": 6}}
    ring |= {"warmup": 100, "seconds": 100}
    stopper = sumo.tune_schedule(**ring)
    assert stopper.found_by == "a bounded search in SUMO"
    assert (sumo.evaluate(stopper, **ring) - sumo.evaluate("none", **ring))["flow"].low > 0

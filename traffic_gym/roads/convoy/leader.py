"""The speed of a lane's leader: from a recorded drive, or from a synthetic one."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import inlined, kernel
from traffic_gym.engine.compiling.noise import between, salt
from traffic_gym.roads.convoy import synthetic
from traffic_gym.roads.convoy.state import Setup
from traffic_gym.roads.convoy.synthetic import (
    AFTER,
    BEFORE,
    DRIVE_NOISE,
    SAMPLE_SECONDS,
    synthesise,
)

# A leader's columns, after a synthetic drive's. ORIGIN is the drive's time at the start, SAMPLE the
# last one passed, and _METRES how far the drive has come by that sample.
ORIGIN, SAMPLE, LAST_SAMPLE, _METRES, COLUMNS = range(synthetic.COLUMNS, synthetic.COLUMNS + 5)


@kernel
def start_drive(setup: Setup, key: int, lane: int, leader: Array) -> None:
    noise, first = salt(key, DRIVE_NOISE), setup.drive_first
    leader[:] = 0.0
    leader[ORIGIN] = lane * setup.lane_lag
    if len(first) == 1:
        synthesise(key, 0, setup.is_v1, leader)
        return
    drive = int(between(noise, 0, 0.0, len(first) - 1))
    leader[SAMPLE], leader[LAST_SAMPLE] = first[drive], first[drive + 1] - 1
    spare = setup.drive_times[first[drive + 1] - 1] - (setup.lanes - 1) * setup.lane_lag
    spare -= setup.seconds
    # What is left of a step is no room: a drive that is played whole starts at its start.
    leader[ORIGIN] += between(noise, 1, 0.0, spare) if spare >= setup.step_seconds else 0.0


@inlined
def drive_at(setup: Setup, key: int, leader: Array, seconds: float) -> tuple[float, float]:
    """The speed and the metres so long after the start. No later call may ask for an earlier time.

    Past a recorded drive's end, its last speed goes on.
    """
    time = leader[ORIGIN] + seconds
    if len(setup.drive_first) == 1:
        while (leader[SAMPLE] + 1) * SAMPLE_SECONDS < time:
            leader[SAMPLE] += 1
            leader[_METRES] += SAMPLE_SECONDS * (leader[BEFORE] + leader[AFTER]) / 2
            synthesise(key, int(leader[SAMPLE]), setup.is_v1, leader)
        share = time / SAMPLE_SECONDS - leader[SAMPLE]
        speed = leader[BEFORE] + share * (leader[AFTER] - leader[BEFORE])
        return speed, leader[_METRES] + share * SAMPLE_SECONDS * (leader[BEFORE] + speed) / 2
    times, speeds = setup.drive_times, setup.drive_speeds
    at, last = int(leader[SAMPLE]), int(leader[LAST_SAMPLE])
    while at + 1 < last and times[at + 1] < time:
        leader[_METRES] += (times[at + 1] - times[at]) * (speeds[at] + speeds[at + 1]) / 2
        at += 1
    leader[SAMPLE] = at
    passed, between_samples = time - times[at], times[at + 1] - times[at]
    speed = speeds[at] + min(passed / between_samples, 1.0) * (speeds[at + 1] - speeds[at])
    missed = min(passed, between_samples) * (speed - speeds[at]) / 2
    return speed, leader[_METRES] + passed * speed - missed

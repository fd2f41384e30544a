"""The speed of a lane's leader: from a recorded drive, or from a synthetic one."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import inlined, kernel
from traffic_gym.engine.compiling.noise import between, salt
from traffic_gym.roads.convoy.state import Setup

# A leader's columns. ORIGIN is the drive's time at the start, and SAMPLE the last one passed.
ORIGIN, SAMPLE, LAST_SAMPLE = range(3)
# Of a synthetic drive: the speeds at this sample and the next, and the state that makes them.
_BEFORE, _AFTER, _ACCELERATION, _LEVEL, _SIZE, _LEVEL_ENDS, _OFFSET, _OFFSET_ENDS = range(3, 11)
COLUMNS = 11
_SAMPLE_SECONDS, _DRAWS = 0.5, 5
_DRIVE_NOISE = -3


@kernel
def start_drive(setup: Setup, key: int, lane: int, leader: Array) -> None:
    noise, first = salt(key, _DRIVE_NOISE), setup.drive_first
    leader[:] = 0.0
    leader[ORIGIN] = lane * setup.lane_lag
    if len(first) == 1:
        _synthesise(noise, leader)
        return
    drive = int(between(noise, 0, 0.0, len(first) - 1))
    leader[SAMPLE], leader[LAST_SAMPLE] = first[drive], first[drive + 1] - 1
    spare = setup.drive_times[first[drive + 1] - 1] - (setup.lanes - 1) * setup.lane_lag
    spare -= setup.seconds
    # What is left of a step is no room: a drive that is played whole starts at its start.
    leader[ORIGIN] += between(noise, 1, 0.0, spare) if spare >= setup.step_seconds else 0.0


@inlined
def speed_at(setup: Setup, key: int, leader: Array, seconds: float) -> float:
    """So long after the start. A later call may not ask for an earlier time."""
    time = leader[ORIGIN] + seconds
    if len(setup.drive_first) == 1:
        while (leader[SAMPLE] + 1) * _SAMPLE_SECONDS < time:
            leader[SAMPLE] += 1
            _synthesise(salt(key, _DRIVE_NOISE), leader)
        share = time / _SAMPLE_SECONDS - leader[SAMPLE]
        return leader[_BEFORE] + share * (leader[_AFTER] - leader[_BEFORE])
    times, speeds = setup.drive_times, setup.drive_speeds
    sample, last = int(leader[SAMPLE]), int(leader[LAST_SAMPLE])
    while sample + 1 < last and times[sample + 1] < time:
        sample += 1
    leader[SAMPLE] = sample
    share = min((time - times[sample]) / (times[sample + 1] - times[sample]), 1.0)
    return speeds[sample] + share * (speeds[sample + 1] - speeds[sample])


@kernel
def _synthesise(noise: int, leader: Array) -> None:
    """The next sample. The speed is drawn to a level that lasts minutes, plus a passing wave."""
    time, draw = leader[SAMPLE] * _SAMPLE_SECONDS, _DRAWS * int(leader[SAMPLE])
    if time >= leader[_LEVEL_ENDS]:
        leader[_LEVEL] = between(noise, draw, 3.0, 32.0)
        leader[_SIZE] = between(noise, draw + 1, 1.0, 8.0)
        leader[_LEVEL_ENDS] = time + between(noise, draw + 2, 60.0, 400.0)
    if time >= leader[_OFFSET_ENDS]:
        leader[_OFFSET] = between(noise, draw + 3, -1.0, 1.0)
        leader[_OFFSET_ENDS] = time + between(noise, draw + 4, 5.0, 30.0)
    speed = leader[_AFTER] if time else leader[_LEVEL]
    target = max(leader[_LEVEL] + leader[_SIZE] * leader[_OFFSET], 0.0)
    leader[_ACCELERATION] += 0.5 * (
        min(max((target - speed) / 5, -2.0), 1.0) - leader[_ACCELERATION]
    )
    leader[_BEFORE], leader[_AFTER] = (
        speed,
        max(speed + leader[_ACCELERATION] * _SAMPLE_SECONDS, 0.0),
    )

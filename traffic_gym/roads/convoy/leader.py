"""The leaders' speeds, from a recorded drive (a speed profile) or a synthetic one.

A leader's state is one row of numbers. v1's synthetic drives are *rough*, with ripples and dips.
"""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import inlined, kernel
from traffic_gym.engine.compiler.noise import between, salt
from traffic_gym.roads.convoy.state import Setup

SAMPLE_SECONDS = 0.5
# A synthetic drive's columns: the speeds at this sample and the next, and the generator's state.
# The _SMOOTH speed tends to _LEVEL + _SIZE * _OFFSET. The _ENDS are times for new draws.
BEFORE, AFTER, _SMOOTH, _ACCELERATION, _LEVEL, _SIZE, _LEVEL_ENDS, _OFFSET, _OFFSET_ENDS = range(9)
# A rough drive's dip (a brief slowdown). Then, for each ripple (a small sine wave), its last two
# values and 2 cos(its phase step per sample).
_DIP_STARTS, _DIP_RATE, _DIP_DEPTH, _DIP_ENDS, _RIPPLES = range(9, 14)
_RIPPLE_COUNT = 3
_SYNTHETIC_COLUMNS = _RIPPLES + 3 * _RIPPLE_COUNT
# The columns of every drive. ORIGIN is the drive's time at the start, SAMPLE the
# last one passed, and _METRES how far the drive has come by that sample.
ORIGIN, SAMPLE, LAST_SAMPLE, _METRES, COLUMNS = range(_SYNTHETIC_COLUMNS, _SYNTHETIC_COLUMNS + 5)
_DRIVE_NOISE, _RIPPLE_NOISE, _DIP_NOISE = -3, -5, -6  # The ids of random streams.
_DRAWS = 5  # Random numbers for each sample, and for each dip.
_DIP_SAMPLES = 800  # A stretch of this many samples has at most one dip.
_FASTEST = 38.0  # m/s.
_LEVELS, _SIZES = (3.0, 32.0), (1.0, 8.0)  # The ranges of _LEVEL and _SIZE, in m/s.
_CALM_LEVELS, _CALM_SIZES = (18.0, 35.0), (0.5, 7.0)


@kernel
def start_drive(setup: Setup, key: int, lane: int, leader: Array) -> None:
    noise, first = salt(key, _DRIVE_NOISE), setup.drive_first
    leader[:] = 0.0
    leader[ORIGIN] = lane * setup.lane_lag
    if len(first) == 1:
        _synthesise(key, 0, setup.is_v1, setup.calm, leader)
        return
    drive = int(between(noise, 0, 0.0, len(first) - 1))
    leader[SAMPLE], leader[LAST_SAMPLE] = first[drive], first[drive + 1] - 1
    spare = setup.drive_times[first[drive + 1] - 1] - (setup.lanes - 1) * setup.lane_lag
    spare -= setup.seconds
    # Start at a random time, unless less than a step is spare: then the drive is replayed whole.
    leader[ORIGIN] += between(noise, 1, 0.0, spare) if spare >= setup.step_seconds else 0.0


@inlined
def drive_at(setup: Setup, key: int, leader: Array, seconds: float) -> tuple[float, float]:
    """Return the speed and the distance at `seconds` into the episode.

    `seconds` must not decrease between calls. Past a recorded drive's end, its last speed holds.
    """
    time = leader[ORIGIN] + seconds
    if len(setup.drive_first) == 1:
        while (leader[SAMPLE] + 1) * SAMPLE_SECONDS < time:
            leader[SAMPLE] += 1
            leader[_METRES] += SAMPLE_SECONDS * (leader[BEFORE] + leader[AFTER]) / 2
            _synthesise(key, int(leader[SAMPLE]), setup.is_v1, setup.calm, leader)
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


@kernel
def _synthesise(key: int, sample: int, is_rough: bool, is_calm: bool, drive: Array) -> None:
    """Advance to `sample`. The speed relaxes toward a level that lasts minutes, plus a wave."""
    time, draw, noise = sample * SAMPLE_SECONDS, _DRAWS * sample, salt(key, _DRIVE_NOISE)
    if time >= drive[_LEVEL_ENDS]:
        levels, sizes = (_CALM_LEVELS, _CALM_SIZES) if is_calm else (_LEVELS, _SIZES)
        drive[_LEVEL] = between(noise, draw, *levels)
        drive[_SIZE] = between(noise, draw + 1, *sizes)
        drive[_LEVEL_ENDS] = time + between(noise, draw + 2, 60.0, 400.0)
    if time >= drive[_OFFSET_ENDS]:
        drive[_OFFSET] = between(noise, draw + 3, -1.0, 1.0)
        drive[_OFFSET_ENDS] = time + between(noise, draw + 4, 5.0, 30.0)
    if not sample:
        drive[_SMOOTH] = drive[_LEVEL]
        drive[AFTER] = _rough_speed(key, 0, is_calm, drive) if is_rough else drive[_SMOOTH]
    target = max(drive[_LEVEL] + drive[_SIZE] * drive[_OFFSET], 0.0)
    wanted = min(max((target - drive[_SMOOTH]) / 5, -2.0), 1.0)
    drive[_ACCELERATION] += 0.5 * (wanted - drive[_ACCELERATION])
    drive[_SMOOTH] = max(drive[_SMOOTH] + drive[_ACCELERATION] * SAMPLE_SECONDS, 0.0)
    drive[BEFORE] = drive[AFTER]
    drive[AFTER] = _rough_speed(key, sample + 1, is_calm, drive) if is_rough else drive[_SMOOTH]


@inlined
def _rough_speed(key: int, sample: int, is_calm: bool, drive: Array) -> float:
    """Return the smooth speed plus its ripples and dip. Call it once for each sample, in order."""
    if sample % _DIP_SAMPLES == 0:
        _draw_roughness(key, sample, drive)
        drive[_DIP_DEPTH] *= not is_calm
    time, speed = sample * SAMPLE_SECONDS, drive[_SMOOTH]
    for at in range(_RIPPLES, _SYNTHETIC_COLUMNS, 3):  # A recurrence is faster than math.sin.
        speed += drive[at + 1]
        drive[at], drive[at + 1] = drive[at + 1], drive[at + 2] * drive[at + 1] - drive[at]
    deepening, closing = drive[_DIP_RATE] * (time - drive[_DIP_STARTS]), drive[_DIP_ENDS] - time
    speed -= max(min(deepening, drive[_DIP_DEPTH], closing), 0.0)
    return min(max(speed, 0.0), _FASTEST)


@kernel
def _draw_roughness(key: int, sample: int, drive: Array) -> None:
    """Draw the dip of the next 400 s, and at the first sample the ripples too."""
    noise, draw = salt(key, _DIP_NOISE), _DRAWS * (sample // _DIP_SAMPLES)
    starts = sample * SAMPLE_SECONDS + between(noise, draw + 1, 60.0, 340.0)
    rate, depth = between(noise, draw + 2, 1.5, 3.5), between(noise, draw + 3, 5.0, 20.0)
    drive[_DIP_STARTS], drive[_DIP_RATE] = starts, rate
    drive[_DIP_DEPTH] = depth if between(noise, draw, 0.0, 1.0) < 0.5 else 0.0
    drive[_DIP_ENDS] = starts + depth / rate + between(noise, draw + 4, 0.0, 20.0) + depth
    noise = salt(key, _RIPPLE_NOISE)
    for draw in range(0, 0 if sample else 3 * _RIPPLE_COUNT, 3):
        size, phase = between(noise, draw, 0.0, 0.3), between(noise, draw + 2, 0.0, 2 * math.pi)
        turn, at = SAMPLE_SECONDS * between(noise, draw + 1, 0.2, 1.2), _RIPPLES + draw
        drive[at], drive[at + 1] = size * math.sin(phase - turn), size * math.sin(phase)
        drive[at + 2] = 2 * math.cos(turn)

import numpy as np
import pytest
from numba import njit
from scipy.stats import chisquare

from traffic_gym.engine.compiler.noise import episode_keys, salt, uniform


@njit
def _fill(keys, out):
    for seed, step, car in np.ndindex(out.shape):
        out[seed, step, car] = uniform(salt(keys[seed], step), car)


@pytest.fixture(scope="module")
def draws():
    """(seed, step, car), for neighbouring seeds."""
    keys, out = np.empty(160, np.uint64), np.empty((160, 160, 160))
    episode_keys(np.arange(160, dtype=np.uint64), np.zeros(160, np.int64), keys)
    _fill(keys, out)
    return out


def test_draws_are_uniform(draws):
    assert draws.min() >= 0
    assert draws.max() < 1
    assert chisquare(np.bincount((draws.ravel() * 1024).astype(int))).pvalue > 0.001


@pytest.mark.parametrize("lag", [1, 2, 3, 16])
@pytest.mark.parametrize("axis", [0, 1, 2], ids=["seeds", "steps", "cars"])
def test_neighbours_are_independent(draws, axis, lag):
    along = np.moveaxis(draws, axis, 0)
    earlier, later = along[:-lag].ravel(), along[lag:].ravel()
    assert abs(np.corrcoef(earlier, later)[0, 1]) < 4 / np.sqrt(earlier.size)
    pairs = np.bincount((earlier * 64).astype(int) * 64 + (later * 64).astype(int))
    assert chisquare(pairs).pvalue > 1e-4

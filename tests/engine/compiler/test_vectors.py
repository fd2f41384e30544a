"""The hand-written vector code, at sizes that do not fill its tiles."""

from itertools import product

import numpy as np

from traffic_gym.baselines.networks.layers import add_and_argmax
from traffic_gym.engine.compiler import simd
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.engine.compiler.transpose import transpose

SIZES = (1, 7, 8, 9, 16, 21, 40)


def test_a_transpose_writes_its_rows_and_nothing_round_them():
    for envs, features in product(SIZES, SIZES):
        columns = np.random.default_rng(0).random((features, envs), np.float32)
        framed = np.full((envs + 2, features + 2), -1, np.float32)
        transpose(columns, framed[1:-1, 1:-1])
        np.testing.assert_array_equal(framed, np.pad(columns.T, 1, constant_values=-1))


def test_the_first_of_the_best_actions_is_chosen():
    random = np.random.default_rng(0)
    for rows, actions in product(SIZES, SIZES):
        scores, biases = (
            random.integers(-3, 3, shape).astype(np.float32) for shape in ((rows, actions), actions)
        )
        expected = (scores + biases).argmax(axis=1)
        np.testing.assert_array_equal(add_and_argmax(scores, biases), expected, strict=True)


@kernel
def _try_vectors(values, places, out):
    vector = simd.load(values, 1)
    simd.store(out[0], 0, simd.picked(vector, simd.load(places, 0) & simd.pickable() - 1))
    simd.store(out[1], 0, simd.shifted(simd.filled(values[0]), vector))
    simd.store(out[2], 0, simd.where(vector > 0.5, max(1 - vector, 0.25), vector * vector))
    return simd.summed(vector), simd.bits(vector > 0.5), simd.pickable()


def test_vectors_of_cars_do_what_numpy_does():
    random = np.random.default_rng(0)
    values, places = random.random(17, np.float32), random.integers(0, 16, 16, np.int32)
    vector, out = values[1:], np.zeros((3, 16), np.float32)
    total, bits, reach = _try_vectors(values, places, out)
    chosen = np.where(vector > 0.5, np.maximum(1 - vector, 0.25), vector * vector)
    np.testing.assert_array_equal(out, [vector[places % reach], values[:-1], chosen])
    assert abs(total - vector.sum()) < 1e-5
    assert bits == (vector > 0.5) @ 2 ** np.arange(16)

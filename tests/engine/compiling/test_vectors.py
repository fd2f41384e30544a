"""The hand-written vector code, at sizes that do not fill its tiles."""

from itertools import product

import numpy as np

from traffic_gym.baselines.layers import add_and_argmax
from traffic_gym.engine.compiling.transpose import transpose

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

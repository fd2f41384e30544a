import numpy as np
import pytest

from traffic_gym.engine.compiler.jit import on_arrays
from traffic_gym.roads.parts.idm import idm_share, mobil_gain
from traffic_gym.roads.parts.stopper import follower_stopper


@pytest.mark.parametrize(
    ("formula", "arguments"), [(idm_share, 7), (mobil_gain, 5), (follower_stopper, 4)]
)
def test_a_formula_gives_on_arrays_what_it_gives_compiled(formula, arguments):
    rows = np.random.default_rng(0).uniform(0.1, 12, (500, arguments))
    compiled = [formula(*row) for row in rows]
    np.testing.assert_allclose(on_arrays(formula)(*rows.T), compiled, rtol=1e-12)

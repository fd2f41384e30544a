import numpy as np

from traffic_gym.engine.runtime.memory import Recycler


def test_memory_is_used_again_only_once_no_view_of_it_is_left():
    recycler = Recycler((2**12, 2**11))
    first = recycler.empty()
    address, view = first.ctypes.data, first[:2].T
    del first
    second = recycler.empty()
    assert not np.shares_memory(view, second)
    del view
    assert recycler.empty().ctypes.data == address

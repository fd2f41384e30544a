"""The highest reward that a task's dynamics allow any policy."""

from typing import NamedTuple


class Ceiling(NamedTuple):
    reward: float  # The long-run mean reward per step.
    why: str
    is_bound: bool = True  # False for a reference value that a policy might exceed.

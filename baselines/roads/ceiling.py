"""What a task's rules say of the most that any policy can earn."""

from typing import NamedTuple


class Ceiling(NamedTuple):
    reward: float  # The mean of a step, in the long run.
    why: str
    is_bound: bool = True

"""What one car's action is."""

import math
from typing import NamedTuple

MOST_NUMBERS = 64


class ActionKind(NamedTuple):
    """A discrete action with digits of the sizes `parts` or, with none, `numbers` in [-1, 1]."""

    parts: tuple[int, ...]
    numbers: int = 1

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of discrete actions; 0 for a continuous one."""
        return math.prod(self.parts) if self.parts else 0

    @property
    def axes(self) -> tuple[int, ...]:
        """What follows (env, agent) in the shape of a batch's actions."""
        return (self.numbers,) if self.numbers > 1 else ()

    @property
    def outputs(self) -> int:
        """Those of a network that chooses it."""
        return self.count or self.numbers

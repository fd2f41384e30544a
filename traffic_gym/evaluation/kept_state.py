"""Seeing whether a user's policy or task carries anything from one evaluation to the next."""

import random
import sys
from contextlib import suppress
from hashlib import sha256
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from traffic_gym.baselines.tuned_rule import TunedRule
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.task import Task
from traffic_gym.policies.agent import Agent


def state_of(policy: Any, task: Task[Any]) -> bytes | None:
    """A digest of both, their modules' variables and the global generators. None if unpicklable."""
    actor = policy.policy if isinstance(policy, Agent) else policy
    if isinstance(actor, TunedRule):  # Only its function is the user's.
        actor = actor._rule
    parts = [actor, *(part for change in task.entry.changes for part in change.functions)]
    generators = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        generators.append(torch.get_rng_state().numpy())
    try:
        digest = sha256(
            cloudpickle.dumps((None if isinstance(actor, Policy) else policy, task, generators))
        )
    except Exception:  # Pickling can raise anything.
        return None
    # What a script defines is pickled with the variables that it uses. A module's code is not.
    for home in sorted({str(getattr(part, "__module__", "")) for part in parts} - {"__main__"}):
        for name, value in list(getattr(sys.modules.get(home), "__dict__", {}).items()):
            if not name.startswith("__") and not isinstance(value, ModuleType):
                with suppress(Exception):
                    digest.update(cloudpickle.dumps(value))
    return digest.digest()

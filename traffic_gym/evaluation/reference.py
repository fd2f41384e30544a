"""What gains are measured against where sensors or drivers are imperfect."""

from typing import Any

from traffic_gym.engine.making.making import undisturbed
from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.task import Task

# `published` can be far worse when it is disturbed, and would flatter every other policy.
UNDISTURBED = "undisturbed published"


def undisturbed_reference(task: Task[Any]) -> Task[Any] | None:
    """The road on which `published` stands for no control, if that is not `task` itself."""
    differs = disturbances(task.config) and task.agents and "published" in task.baselines()
    return undisturbed(task) if differs else None

"""All that watches or guesses, so that a user's wrappers and policies get no wrong score.

Each piece is here because a library offers no plain way to ask. Other folders use only these names.

- `layers`: wrappers do not say what they change, so they are found, and judged by their class.
- `preprocessing`, `training_inputs`: an SB3 model does not say what scaled its inputs, so its
  traces are read.
- `watched_batch`: wrappers may change seeds, rewards and steps, so scores are taken under them.
- `road_reads`: a policy does not say that it reads an env, so the read restarts the evaluation.
- `copies`: a copy of an env does not know of the others, so their restarts are compared.
- `call_stack`: an env has no link to its wrappers, nor `register` to its caller, but the stack has.
"""

from traffic_gym.guards.call_stack import (
    calling_module,
    check_calling_wrappers,
    deeper_stack,
    field_set_as_attribute,
)
from traffic_gym.guards.copies import note_restart_of_copy
from traffic_gym.guards.layers import Layer, Role, insides, layers_of
from traffic_gym.guards.preprocessing import (
    WAY_ROUND,
    changing_layer,
    check_columns,
    check_model,
    check_unscaled,
    normalizer_for,
    trained_on_changed_observations,
    warn_of_moving_statistics,
)
from traffic_gym.guards.road_reads import (
    ReadWatch,
    note_config_read,
    note_use,
    on_the_road_read,
    warn_of_true_road,
)
from traffic_gym.guards.watched_batch import WatchedBatch, Watcher, watching

__all__ = [
    "WAY_ROUND",
    "Layer",
    "ReadWatch",
    "Role",
    "WatchedBatch",
    "Watcher",
    "calling_module",
    "changing_layer",
    "check_calling_wrappers",
    "check_columns",
    "check_model",
    "check_unscaled",
    "deeper_stack",
    "field_set_as_attribute",
    "insides",
    "layers_of",
    "normalizer_for",
    "note_config_read",
    "note_restart_of_copy",
    "note_use",
    "on_the_road_read",
    "trained_on_changed_observations",
    "warn_of_moving_statistics",
    "warn_of_true_road",
    "watching",
]  # fmt: skip

"""Heuristics that keep a user's wrappers and policies from getting a wrong score.

Each exists because a library offers no direct way to ask. Other folders import only from here.

- `layers`: wrappers do not declare what they change, so each is judged by its class.
- `preprocessing`: an SB3 model does not record what scaled its inputs, so that is inferred.
- `watched_batch`: wrappers may change seeds, rewards and steps, so the inner env is scored.
- `road_reads`: a policy does not declare which env it reads, so its reads are detected.
- `copies`: copies of an env do not know of each other, so their resets are compared.
- `call_stack`: an env's wrappers, and the module that calls `register`, are found on the stack.
"""

# ruff: noqa: F401
from traffic_gym.guards.call_stack import (
    calling_module,
    check_calling_wrappers,
    deeper_stack,
    field_set_as_attribute,
)
from traffic_gym.guards.copies import note_restart_of_copy
from traffic_gym.guards.layers import Layer, Role, inner_envs, layers_of
from traffic_gym.guards.preprocessing import (
    WRAP_HINT,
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
    retry_on_env_read,
    warn_of_true_road,
)
from traffic_gym.guards.watched_batch import WatchedBatch, Watcher, watching

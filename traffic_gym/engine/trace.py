"""The path under which the API reference offers `Trace`."""

from traffic_gym.engine.recording.trace import Trace as Trace

"""The import path under which `reproduce` was first released."""

from traffic_gym.reproduce import PAPERS as PAPERS
from traffic_gym.reproduce import reproduce

__all__ = ["reproduce"]

"""Importing a module that the user named."""

import re
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

from traffic_gym.core.errors import InputError


def import_users_module(module: str, asked_for: str) -> ModuleType:
    """Import `module`, searching the current folder too. Errors start with `asked_for`."""
    if not re.fullmatch(r"\w+(\.\w+)*", module) or module.endswith(".py"):
        raise InputError(f"{asked_for}: name a module as in an import, such as my.module:name.")
    # A console script, unlike `python`, leaves the current folder off the path.
    if module not in sys.modules and str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{asked_for}: {error}.") from None

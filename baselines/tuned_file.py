"""The JSON file of a tuned rule. It names the rule, and never holds or imports any code."""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from traffic_gym.core.errors import InputError
from traffic_gym.storage.files import read_json

FORMAT = 1


def read_tuned(path: Path) -> dict[str, Any]:
    stored = read_json(path, FORMAT, ("env", "rule", "constants"))
    constants = stored["constants"]
    if not isinstance(stored["rule"], str) or not isinstance(constants, dict):
        raise InputError(f"{path}: rule must be a name, and constants a table.")
    for name, value in constants.items():
        if type(value) not in (int, float) or not math.isfinite(value):
            raise InputError(f"{path}: the constant {name} is {value!r}. Use a finite number.")
    return stored


def address_of(function: Callable[..., Any]) -> str | None:
    """Return a function's MODULE:NAME, or None if `function_at` would not find it there."""
    module = getattr(function, "__module__", "")
    module = _script_name() if module == "__main__" else module
    address = f"{module}:{getattr(function, '__name__', '')}"
    return address if function_at(address) is function else None


def function_at(address: str) -> Callable[..., Any] | None:
    """Find the function at MODULE:NAME, but only in the running script or an imported module."""
    module, _, name = address.partition(":")
    modules = [sys.modules["__main__"]] * (module == _script_name()) + [sys.modules.get(module)]
    return next((found for one in modules if callable(found := getattr(one, name, None))), None)


def _script_name() -> str:
    return Path(getattr(sys.modules["__main__"], "__file__", "__main__")).stem

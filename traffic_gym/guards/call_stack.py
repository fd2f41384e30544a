"""Checks that inspect the call stack, and a way to raise the recursion limit."""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium

from traffic_gym.core.errors import InputError


def field_set_as_attribute(name: str, value: object) -> InputError:
    return InputError(
        f"{name}: setting it as an attribute does not change the road. Reset with "
        f'options={{"fields": {{"{name}": {value!r}}}}}; in SB3, pass those to set_options.',
        name,
    )


def check_calling_wrappers(fields: Collection[str]) -> None:
    """Raise if a config field was set as an attribute of a wrapper that never reads it.

    SB3's `set_attr` sets it on the outermost wrapper. Call this directly from an env's `reset`:
    an env has no link to its wrappers, but their `reset` calls are then on the stack.
    """
    frame: Any = sys._getframe(2)
    while frame and frame.f_code.co_name == "reset":
        wrapper = frame.f_locals.get("self")
        if isinstance(wrapper, gymnasium.Wrapper):
            for name in vars(wrapper).keys() & fields:
                if not _uses_attribute(type(wrapper), name):
                    raise field_set_as_attribute(name, vars(wrapper).pop(name))
        frame = frame.f_back


def _uses_attribute(cls: type, name: str) -> bool:
    members = [member for parent in cls.__mro__ for member in vars(parent).values()]
    codes = [getattr(getattr(member, "fget", member), "__code__", None) for member in members]
    return hasattr(cls, name) or any(name in code.co_names for code in codes if code)


def calling_module() -> str | None:
    """Return the name of the user's module whose import led to this call, or None."""
    frame: Any = sys._getframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    name = frame.f_globals.get("__name__", "") if frame else ""
    is_internal = name.partition(".")[0] == "traffic_gym"
    return None if is_internal or name not in sys.modules or name.startswith("__") else name


@contextmanager
def deeper_stack(frames: int) -> Iterator[None]:
    """Raise the recursion limit within the block, for calls that nest once for each car."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + frames)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)

"""What only the call stack can tell, and room on it."""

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
    """From an env's `reset`, refuse a field that lies unread on one of the wrappers round it.

    SB3's `set_attr` puts it on the outermost wrapper. An env has no link to its wrappers, but
    their own `reset` calls are on the stack.
    """
    frame: Any = sys._getframe(2)
    while frame and frame.f_code.co_name == "reset":
        wrapper = frame.f_locals.get("self")
        if isinstance(wrapper, gymnasium.Wrapper):
            for name in vars(wrapper).keys() & fields:
                if not _mentions(type(wrapper), name):
                    raise field_set_as_attribute(name, vars(wrapper).pop(name))
        frame = frame.f_back


def _mentions(kind: type, name: str) -> bool:
    members = [member for parent in kind.__mro__ for member in vars(parent).values()]
    codes = [getattr(getattr(member, "fget", member), "__code__", None) for member in members]
    return hasattr(kind, name) or any(name in code.co_names for code in codes if code)


def calling_module() -> str | None:
    """The user's module that is being imported, if that is how `register` was reached."""
    frame: Any = sys._getframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    name = frame.f_globals.get("__name__", "") if frame else ""
    ours = name.partition(".")[0] == "traffic_gym"
    return None if ours or name not in sys.modules or name.startswith("__") else name


@contextmanager
def deeper_stack(frames: int) -> Iterator[None]:
    """Raise the recursion limit meanwhile, for calls that nest once for each car of a road."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + frames)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)

"""Fields that are set as attributes, where the road would never see them."""

import sys
from collections.abc import Collection
from typing import Any

import gymnasium

from traffic_gym.core.errors import InputError


def stray_field(name: str, value: object) -> InputError:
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
                    raise stray_field(name, vars(wrapper).pop(name))
        frame = frame.f_back


def _mentions(kind: type, name: str) -> bool:
    members = [member for parent in kind.__mro__ for member in vars(parent).values()]
    codes = [getattr(getattr(member, "fget", member), "__code__", None) for member in members]
    return hasattr(kind, name) or any(name in code.co_names for code in codes if code)

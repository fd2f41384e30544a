"""Copying a task so that a trial run shares no state with the user's code.

`copy.deepcopy` shares functions and classes, and so their globals, closures and attributes. Here
all that a user wrote is pickled by value. Libraries are shared.
"""

import io
import pickle
import random
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from enum import Enum
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
import numpy as np
from pydantic import BaseModel

from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.task import Task, assemble


def copy_of_task(task: Task[Any]) -> Task[Any]:
    """Rebuild a task from copies of its class and functions. Raise if they cannot be pickled."""
    entry = task.entry
    parts = [entry.task_class, *(part for change in entry.changes for part in change.functions)]
    own_packages = {str(getattr(part, "__module__", "")).partition(".")[0] for part in parts}
    file, modules = io.BytesIO(), users_modules(own_packages)
    pickler = _Pickler(file, modules)
    with ExitStack() as stack:
        for name in modules - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        pickler.dump((entry.task_class, entry.changes))
    source, changes = _Unpickler(file.getvalue(), pickler.shared).load()
    copied = replace(entry, source=source, changes=changes)
    return assemble(copied, all_fields(task.config), task.observation_shape)


@contextmanager
def isolated() -> Iterator[None]:
    """Silence output and warnings, and restore the global random generators afterwards."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
        stack.enter_context(redirect_stdout(io.StringIO()))
        stack.enter_context(redirect_stderr(io.StringIO()))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        yield


def users_modules(own_packages: set[str]) -> set[str]:
    """Return the user's loaded modules: those not installed, and those of `own_packages`."""
    installed = sysconfig.get_path("stdlib"), "site-packages", "dist-packages"
    found = set()
    for name, module in list(sys.modules.items()):
        own, package = getattr(module, "__dict__", {}), name.partition(".")[0]
        file = str(own.get("__file__"))
        library = package == "traffic_gym" or package in sys.stdlib_module_names
        if library or own.get("__name__") != name or not file.endswith(".py"):
            continue
        if package in own_packages - {"numpy"} or not any(place in file for place in installed):
            found.add(name)
    return found


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, modules: set[str]) -> None:
        from numba.core.dispatcher import Dispatcher

        super().__init__(file)
        self._modules, self._stateless = modules, (Dispatcher, Entry, Task)
        self.shared: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        """Share stateless objects. Copies of kernels and their types would be compiled again."""
        fixed_type = isinstance(value, type) and issubclass(value, tuple | Enum | BaseModel)
        if not fixed_type and not isinstance(value, self._stateless):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented:
            return reduced
        if isinstance(value, FunctionType):
            if (_names_in(value.__code__) & self._modules) - value.__globals__.keys():
                raise pickle.PicklingError("An import within it would reach the original.")
        elif reduced[0].__name__ == "_make_skeleton_class":
            # Drop the tracking id, or cloudpickle would load the copy into the original class.
            *parts, _, extra = reduced[1]
            return reduced[0], (*parts, None, extra), *reduced[2:]
        return reduced


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(content))
        self._shared = shared

    def persistent_load(self, place: int) -> Any:
        return self._shared[place]

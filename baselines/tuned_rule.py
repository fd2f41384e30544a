"""A rule with the constants that a search found, as a policy."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from traffic_gym.baselines.tunable import Tunable
from traffic_gym.baselines.tuned_file import FORMAT, address_of, function_at, read_tuned
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose, prefix_errors, refused
from traffic_gym.core.notebook import data_frame, html_table
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.view import View
from traffic_gym.storage.files import PathLike, json_text, user_path, write_files

if TYPE_CHECKING:
    from pandas import DataFrame

RuleLike = str | Callable[..., Array]  # A shipped rule's name, or a user's function.
OTHER_RULE = "rule"  # The `InputError.field` if a task lacks the rule.


class TunedRule(Policy):
    """A rule with tuned constants, as `tune` returns it. It works like any other policy.

    Attributes:
        constants: Each constant's value, by name.
    """

    def __init__(
        self,
        task: Task[Any],
        rule: RuleLike,
        constants: Mapping[str, Any],
        about: Mapping[str, Any],
    ) -> None:
        """`about` is metadata for `save`. Its "actions" names the task whose actions it uses."""
        self._rule, self.constants, self._about = rule, dict(constants), dict(about)
        self.actor = about.get("actions")
        super().__init__(task)
        self.reseed(0)

    @classmethod
    def from_file(cls, path: Path, task: Task[Any]) -> Self:
        stored = read_tuned(path)
        name, constants = stored.pop("rule"), stored.pop("constants")
        if not (rule := function_at(name) if ":" in name else name):
            module = name.partition(":")[0]
            raise InputError(
                f"{path}: its rule is the function {name}, and a file imports no code. Import "
                f"{module} first; on the command line, give the policy as {module}:{path}."
            )
        with prefix_errors(path):
            return cls(task, rule, constants, stored)

    def save(self, path: PathLike) -> None:
        """Write a small JSON file that works wherever a policy does.

        A function of yours is stored by name, so define it at the top of a module or script.
        """
        choose("file ending", Path(path).suffix, [".json"])
        name = self._rule if isinstance(self._rule, str) else address_of(self._rule)
        if name is None:
            raise InputError(
                f"{self._rule!r} cannot be found again by its name. Define it with def, at the top "
                f"of a module. Its constants are {self.constants}."
            )
        content = {"format": FORMAT, **self._about, "rule": name, "constants": self.constants}
        write_files({user_path(path): json_text(content)})

    @property
    def has_users_code(self) -> bool:
        return not isinstance(self._rule, str)

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def __repr__(self) -> str:
        constants = ", ".join(f"{name}={value:.10g}" for name, value in self.constants.items())
        return f"{self._name}({constants})"

    def _repr_html_(self) -> str:
        rows = ([name, f"{value:.10g}"] for name, value in self.constants.items())
        return html_table(f"The tuned rule {self._name}", ["constant", "value"], rows)

    def to_frame(self) -> "DataFrame":
        """Return a DataFrame of each `constant` and its `value`. This needs the `pandas` extra."""
        return data_frame({"constant": [*self.constants], "value": [*self.constants.values()]})

    @property
    def _name(self) -> str:
        return getattr(self._rule, "__name__", str(self._rule))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_function": None}  # Shipped rules don't pickle.

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(saved)
        self._refit(self._requested_task)

    def _fit(self, task: Task[Any]) -> None:
        rule = self._rule
        self._function = shipped_rule(task, rule).function if isinstance(rule, str) else rule
        check_constants(self._function, self.constants)

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        return self.act_on(View(self._task._task_for_rules, rows, self._random, means))

    def act_on(self, view: View) -> Array:
        constants = self.constants
        if self.has_users_code:  # A user's rule expects arrays, as during the search.
            constants = {name: np.full(view.shape, value) for name, value in constants.items()}
        return self._function(view, **constants)


def shipped_rule(task: Task[Any], name: str) -> Tunable:
    own = task.baselines()
    rules = {known: rule for known, rule in own.items() if isinstance(rule, Tunable)}
    if name.lower() in rules:
        return rules[name.lower()]
    others = f"These can be tuned: {', '.join(rules)}." if rules else "Give a function instead."
    reason = f"{name} has no constants." if name.lower() in own else f"{task.name} has no {name}."
    raise refused(OTHER_RULE, f"{task.why_missing(name.lower()) or reason} {others}")


def check_constants(function: Callable[..., Any], names: Iterable[str]) -> None:
    signature, given = inspect.signature(function), dict.fromkeys(names)
    try:
        signature.bind_partial(None, **given)
        signature.bind(None, **given)
    except TypeError as error:
        takes = ", ".join(list(signature.parameters)[1:]) or "none"
        name = getattr(function, "__name__", "the rule")
        raise refused(OTHER_RULE, f"{name} takes the constants {takes}: {error}.") from None

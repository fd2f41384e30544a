"""Options that several commands share, and their parsing."""

import tomllib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from traffic_gym.core.errors import InputError
from traffic_gym.core.table_fields import field_of, is_stored_file
from traffic_gym.core.user_modules import import_users_module
from traffic_gym.engine.task.registry import TASKS, stored_task_name, task_name
from traffic_gym.storage.config_file import ConfigFile, read_config, with_none
from traffic_gym.storage.files import user_path

if TYPE_CHECKING:
    from traffic_gym.engine.task.task import Task

PICTURES = (".png", ".pdf", ".svg")
TaskName = Annotated[str, typer.Argument(metavar="TASK", help="A name such as PaceCar, or an id.")]
Fields = Annotated[
    list[str] | None, typer.Option("--set", metavar="FIELD=VALUE", help="Set a config field.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--train", metavar="SETTING=VALUE", help="Change the recipe.")
]
Config = Annotated[
    Path | None, typer.Option(help="A TOML file: [env] for fields, [train] for training.")
]
Algorithm = Annotated[
    str | None, typer.Option(help="batch-ppo, mappo, ppo, a2c, dqn, sac, cem, es or gradient.")
]
Steps = Annotated[int | None, typer.Option(help="Actions to train on, in place of the recipe's.")]
StartFrom = Annotated[
    str | None,
    typer.Option(metavar="RUN", help="A run, weights, SB3 zip or pretrained, to train on."),
]
Units = Annotated[str, typer.Option(help="cells, the road's own; or si: veh/h, veh/km, m/s, s.")]
Frame = Annotated[
    str | None,
    typer.Option(help="Behind a leader: leader, or road for true positions. [default: leader]"),
]
Brief = Annotated[bool, typer.Option("--brief", help="Print the summary without the full table.")]
Episodes = Annotated[int, typer.Option(help="Episodes to evaluate on.")]
Workers = Annotated[int | None, typer.Option(help="Local processes. [default: up to the cores]")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
Policies = Annotated[
    list[str] | None,
    typer.Option(
        "--policy",
        metavar="[NAME=]POLICY",
        help="A baseline, run folder, weights, tuned rule, SB3 zip or module:factory. Repeatable.",
    ),
]


def _parse_value(text: str) -> Any:
    """Parse text as a TOML value or a float, or else keep it as text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return with_none(tomllib.loads(f"value = {text}")["value"])
    except tomllib.TOMLDecodeError:
        pass
    try:
        return float(text)  # Such as .5 or NaN, which TOML does not allow.
    except ValueError:
        return with_none(text)


def parse_values(text: str) -> list[Any]:
    """Parse comma-separated values, each of which may be a list or a table."""
    listed = _parse_value(f"[{text}]")
    if isinstance(listed, list):
        return listed
    values, depth = [""], 0
    for letter in text:
        depth += (letter in "[{") - (letter in "]}")
        if letter == "," and not depth:
            values.append("")
        else:
            values[-1] += letter
    return [_parse_value(value.strip()) for value in values]


def parse_lists(pairs: list[str] | None, option: str = "--vary") -> dict[str, list[Any]]:
    split = (_split_pair(pair, option) for pair in pairs or ())
    return _last_values((name, parse_values(text)) for name, text in split)


def _split_pair(text: str, option: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{option}: {text!r} is not allowed. Use NAME=VALUE.")
    return name.strip(), value.strip()


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _last_values(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Make a dict in which a name's last value wins, as scripts expect, with a warning."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if name in values and values[name] != value:
            warn(f"{name} is given twice: {value!r} is used, not {values[name]!r}.")
        values[name] = value
    return values


def _parse_pairs(pairs: list[str] | None, option: str) -> list[tuple[str, Any]]:
    split = (_split_pair(pair, option) for pair in pairs or ())
    return [(name, _parse_value(text)) for name, text in split]


def named_policies(policies: list[str]) -> list[tuple[str, str]]:
    """Split --policy values into (name, source). Without NAME=, the source is the name."""
    plain = [text for text in policies if "=" not in text or user_path(text).exists()]
    pairs = [(text, text) if text in plain else _split_pair(text, "--policy") for text in policies]
    # Escape bytes that this locale cannot decode: drawing the name would fail on them.
    return [(name.encode(errors="backslashreplace").decode(), source) for name, source in pairs]


def load_policies(
    policies: list[str] | None, task: "Task[Any]", most: int | None = None
) -> dict[str, Any]:
    """Load policies by name. The default is the task's reference baselines, up to `most`."""
    from traffic_gym import baselines
    from traffic_gym.policies.loader import load_and_warn

    if policies and not task.agents:
        warn("With no controlled car, no policy acts: this is the all-human road.")
    named = distinct_policies(policies or baselines.default_names(task)[:most])
    return {name: load_and_warn(source, task) for name, source in named.items()}


def distinct_policies(policies: list[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for name, source in named_policies(policies):
        if name in named:
            raise InputError(f"--policy: {name} is given twice. Tell them apart with NAME=POLICY.")
        named[name] = source
    return named


class Request:
    """A command's config fields and training settings (`recipe`). Options override --config."""

    def __init__(
        self,
        config: Path | None,
        fields: list[str] | None,
        settings: list[str] | None = None,
        **flags: Any,
    ) -> None:
        stored = read_config(config) if config else ConfigFile({}, {})
        typed_fields = _last_values(_parse_pairs(fields, "--set"))
        flagged = [(name, value) for name, value in flags.items() if value is not None]
        typed_settings = _last_values(_parse_pairs(settings, "--train") + flagged)
        self.fields, self.recipe = stored.env | typed_fields, stored.train | typed_settings
        self._config = config
        in_file, typed = {*stored.env, *stored.train}, {*typed_fields, *typed_settings}
        self._from_file = {*in_file, *map(field_of, in_file)} - {*typed, *map(field_of, typed)}

    def task(self, name: str) -> "Task[Any]":
        from traffic_gym.engine.factory.tasks import make_task

        name = task_name(name)
        with self.blaming_file():
            return make_task(name, self.fields)

    @contextmanager
    def blaming_file(self) -> Iterator[None]:
        """Add the config file's name to any error about a key that came from that file."""
        try:
            yield
        except InputError as error:
            if error.field in self._from_file:
                raise InputError(f"{self._config}: {error}", error.field) from None
            raise


def resolve_run(text: str) -> tuple[Path, str, dict[str, Any]] | None:
    """Return the folder, task and fields of the training run that `text` names.

    `text` is a run folder, or MODULE:FOLDER to import MODULE first. A task's name gives None.
    """
    from traffic_gym.storage.run_folder import RunFolder

    module, _, after = text.partition(":")
    is_module = module.replace(".", "_").isidentifier() and not user_path(text).exists()
    if is_module and after and RunFolder(user_path(after)).holds_run:
        import_users_module(module, f"run {text}")
        text = after
    is_path = user_path(text).is_dir() or ("/" in text and "traffic_gym/" not in text)
    if not is_path or text.lower() in map(str.lower, TASKS):
        return None
    run = RunFolder(user_path(text)).read()
    try:
        return user_path(text), stored_task_name(run["env"], run.get("module")), run["config"]
    except InputError:
        raise InputError(
            f"{text}: its task {run['env']} is not registered. Name the module that does so: "
            f"traffic-gym evaluate {run.get('module', 'MODULE')}:{text}"
        ) from None


def without_files(stored: Mapping[str, Any], unneeded: Iterable[str]) -> dict[str, Any]:
    """Return a run's fields without these files, so that a command runs after they have moved.

    The fields that say how to read a file, such as `drive_column` for `drive`, go with it.
    """
    files = {name for name in unneeded if is_stored_file(stored.get(name))}
    return {name: value for name, value in stored.items() if file_of(name) not in files}


def file_of(field: str) -> str:
    """Return the field whose file `field` names or describes: `drive` for `drive_column`."""
    return field_of(field).partition("_")[0]

"""Reading files with clear errors, and writing them so that no earlier content is lost."""

import json
import math
import os
import secrets
import tomllib
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from traffic_gym.core.errors import InputError
from traffic_gym.core.limits import MAX_CONFIG_BYTES, MAX_FILE_BYTES, check_size

PathLike = str | os.PathLike[str]
Files = dict[str, bytes]  # Contents by name.


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        check_size(f"{path}: the file", size := path.stat().st_size, limit)
        with path.open("rb") as file:
            return file.read(size or limit)  # A pipe or a device reports no size.
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _as_text(data: bytes) -> str:
    # Keys and values are ASCII, so a legacy code page can only garble a comment.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_as_text(read_bytes(path, MAX_CONFIG_BYTES)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None


def read_json(path: Path, newest_format: int, keys: Iterable[str]) -> dict[str, Any]:
    """A JSON object that this package wrote, with at least `keys`."""
    return parse_json(read_bytes(path), path, newest_format, keys)


def parse_json(data: bytes, path: Path, newest_format: int, keys: Iterable[str]) -> dict[str, Any]:
    try:
        content = json.loads(_as_text(data))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: truncated or not JSON: {error}.") from None
    check_format(path, content.get("format") if isinstance(content, dict) else None, newest_format)
    if missing := [key for key in keys if key not in content]:
        raise InputError(f"{path}: not the expected kind of file; it lacks {', '.join(missing)}.")
    return content


def check_format(path: object, found: object, newest: int) -> None:
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: no valid format number; expected an integer, such as 1.")
    if found > newest:
        raise InputError(f"{path}: format {found} is newer than {newest}. Upgrade traffic_gym.")


def prepare_folder(folder: Path) -> None:
    """Create `folder` and try writing there, so that long work does not fail at its end."""
    probe = folder / f".{secrets.token_hex(4)}.tmp"
    write_files({probe: b""})
    probe.unlink()


def write_files(contents: Mapping[Path, bytes | str], essential: bool = True) -> None:
    """Write all files aside, then move them into place: a full disk changes none of them.

    Where another program holds a file, its new content is left beside it and the others are
    still written. That ends in an error if the files are `essential`, else in a warning.
    """
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            aside = path.with_name(f".{secrets.token_hex(4)}.tmp")
            with aside.open("xb") as file:
                staged[path] = aside
                if isinstance(content, str):
                    content = content.encode(errors="backslashreplace")
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        held = [_move_into_place(aside, path) for path, aside in staged.items()]
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        for aside in staged.values():
            aside.unlink(missing_ok=True)
    if problems := " ".join(filter(None, held)):
        if essential:
            raise OSError(problems)
        warnings.warn(problems, stacklevel=1)


def write_in_turn(makers: Iterable[Callable[[], Mapping[Path, bytes | str]]]) -> None:
    """Make and write each group of files, even if an earlier one could not be written."""
    problems = []
    for make in makers:
        try:
            write_files(make())
        except OSError as error:
            problems.append(error)
    if problems:
        raise type(problems[0])(" ".join(map(str, problems)))


def _move_into_place(aside: Path, path: Path) -> str | None:
    """What went wrong, if `path` could not be replaced."""
    spare = path.with_stem(f"{path.stem}.unsaved")
    try:
        aside.replace(path)
    except OSError as error:
        problem = f"Cannot write {path}: {error.strerror or error}. Is it open in another program?"
        with suppress(OSError):
            aside.replace(spare)
            problem += f" Its new content is in {spare.name}."
        return problem
    with suppress(OSError):
        spare.unlink()
    return None


def json_text(content: Any) -> str:
    """Strict JSON: an undefined number becomes null."""

    def defined(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: defined(item) for key, item in value.items()}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, list | tuple):
            return [defined(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(defined(content), indent=2) + "\n"

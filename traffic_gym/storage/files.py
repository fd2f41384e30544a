"""Reading files with clear errors, and writing them atomically."""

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


def user_path(path: PathLike) -> Path:
    """Turn a path that a user gave into a Path, with `~` and `~name` expanded as a shell does."""
    # Path's own methods raise for a name that is no user's, and for a home that cannot be entered.
    literal, expanded = Path(path), Path(os.path.expanduser(path))  # noqa: PTH111
    if expanded != literal and literal.exists() and not os.path.exists(expanded):  # noqa: PTH110
        # Earlier releases wrote to a folder named ~, and what they stored there must still open.
        warnings.warn(f"There is no {expanded}, so {literal.absolute()} is used.", stacklevel=1)
        return literal.absolute()
    # Path drops the dot of ./~/name, after which the tilde would pass for the home folder.
    return expanded.absolute() if expanded.parts[:1] == ("~",) else expanded


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        check_size(f"{path}: the file", size := path.stat().st_size, limit)
        with path.open("rb") as file:
            return file.read(size or limit)  # A pipe or a device reports no size.
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _decode(data: bytes) -> str:
    # Keys and values are ASCII, so a legacy code page can only garble a comment.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_decode(read_bytes(path, MAX_CONFIG_BYTES)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None


def read_json(path: Path, newest_format: int, keys: Iterable[str]) -> dict[str, Any]:
    """Read a JSON object that this package wrote, checking its format number and `keys`."""
    return parse_json(read_bytes(path), path, newest_format, keys)


def parse_json(data: bytes, path: Path, newest_format: int, keys: Iterable[str]) -> dict[str, Any]:
    try:
        content = json.loads(_decode(data))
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
    """Create `folder` and check that it is writable, so that long work cannot fail at its end."""
    probe = folder / f".{secrets.token_hex(4)}.tmp"
    write_files({probe: b""})
    probe.unlink()


def write_files(contents: Mapping[Path, bytes | str], essential: bool = True) -> None:
    """Write temporary files, then move them all into place, so a full disk changes no file.

    If another program has a file locked, the new content is left beside it and the other files are
    still written. That ends in an error if the files are `essential`, else in a warning.
    """
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = path.with_name(f".{secrets.token_hex(4)}.tmp")
            with temporary.open("xb") as file:
                staged[path] = temporary
                if isinstance(content, str):
                    content = content.encode(errors="backslashreplace")
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        failures = [_move_into_place(temporary, path) for path, temporary in staged.items()]
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)
    if problems := " ".join(filter(None, failures)):
        if essential:
            raise OSError(problems)
        warnings.warn(problems, stacklevel=1)


def write_each(makers: Iterable[Callable[[], Mapping[Path, bytes | str]]]) -> None:
    """Call each maker and write its files. Raise for failed writes only after trying them all."""
    problems = []
    for make in makers:
        try:
            write_files(make())
        except OSError as error:
            problems.append(error)
    if problems:
        raise type(problems[0])(" ".join(map(str, problems)))


def _move_into_place(temporary: Path, path: Path) -> str | None:
    """Replace `path` with `temporary`. Return a message if that fails, else None."""
    fallback = path.with_stem(f"{path.stem}.unsaved")
    try:
        temporary.replace(path)
    except OSError as error:
        problem = f"Cannot write {path}: {error.strerror or error}. Is it open in another program?"
        with suppress(OSError):
            temporary.replace(fallback)
            problem += f" Its new content is in {fallback.name}."
        return problem
    with suppress(OSError):
        fallback.unlink()
    return None


def json_text(content: Any) -> str:
    """Serialize to strict JSON, in which NaN and infinities become null."""

    def jsonable(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: jsonable(item) for key, item in value.items()}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, list | tuple):
            return [jsonable(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(jsonable(content), indent=2) + "\n"

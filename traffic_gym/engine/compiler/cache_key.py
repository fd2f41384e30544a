"""The key of a kernel's cached machine code. numba itself watches only the kernel's own file."""

import ast
import os
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from hashlib import sha256
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

_HERE = Path(__file__).parent
_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("purelib", "platlib")]
_real_path = cache(os.path.realpath)


def cache_key(function: Callable[..., Any]) -> str | None:
    """Return a digest of every file that a kernel can call, or None if it must not be cached.

    The digest covers the files in the kernel's folder, those in this folder, and all that the
    kernel's module imports, directly or through other modules.
    """
    if not Path(function.__globals__.get("__file__") or "").is_file():
        return None  # As in a notebook, where no file says what the other cells hold.
    return _key_of(function.__module__, Path(function.__globals__["__file__"]))


@cache
def _key_of(module: str, file: Path) -> str | None:
    digest = sha256()
    try:
        reached = _imported_files(module, file)
        sources = {*reached, *file.parent.glob("*.py"), *_HERE.glob("*.py")}
        # A checkout is imported both directly and through a link, and must get one key.
        for source in sorted(sources, key=_real_path):
            digest.update(source.read_bytes())
            if _is_installed(source):  # Any upgrade of its package changes this time.
                digest.update(str(source.stat().st_mtime_ns).encode())
    except OSError as error:
        warnings.warn(
            f"the kernels of {module} are compiled anew in every process, because a file that "
            f"they may call cannot be read: {error}",
            stacklevel=1,
        )
        return None
    return digest.hexdigest()[:10]


def _imported_files(module: str, file: Path) -> set[Path]:
    followed = {_PACKAGE, module.partition(".")[0]}
    reached, waiting = {file}, [(module, file)]
    while waiting:
        for name, source in _imports(*waiting.pop()):
            if source in reached:
                continue
            reached.add(source)
            if source.suffix == ".py" and (
                name.partition(".")[0] in followed or not _is_installed(source)
            ):
                waiting.append((name, source))
    return reached


def _is_installed(source: Path) -> bool:
    return any(source.is_relative_to(folder) for folder in _LIBRARIES)


@cache
def _imports(module: str, file: Path) -> list[tuple[str, Path]]:
    """Return the name and file of each non-stdlib module that `module` imports as it loads."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    names: list[str] = []
    for node in _import_time_nodes(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            names += [parent, *(f"{parent}.{alias.name}" for alias in node.names)]
    own = (name for name in names if name.partition(".")[0] not in sys.stdlib_module_names)
    return [(name, source) for name in own if (source := _file_of(name))]


def _import_time_nodes(node: ast.AST) -> Iterator[ast.AST]:
    for child in ast.iter_child_nodes(node):
        for_types = isinstance(child, ast.If) and "TYPE_CHECKING" in ast.unparse(child.test)
        if not for_types and not isinstance(child, ast.FunctionDef | ast.expr):
            yield child
            yield from _import_time_nodes(child)


def _file_of(module: str) -> Path | None:
    """Return a module's file, or None if the name is no module or is not installed."""
    try:
        spec = find_spec(module)
    except (ImportError, ValueError):
        return None
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None

"""Keeping two commands from writing to one folder."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from traffic_gym.core.errors import InputError
from traffic_gym.storage.files import prepare_folder

LOCK_FILE = ".lock"


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create `folder` and lock it within the block. The lock ends if the process is killed."""
    from filelock import FileLock, Timeout

    prepare_folder(folder)
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder} is in use by another run. Choose another folder.") from None
    except (NotImplementedError, OSError) as error:  # Some network file systems have no locks.
        warnings.warn(f"Cannot lock {folder} ({error}). Start no other run there.", stacklevel=1)
    try:
        yield
    finally:
        lock.release()

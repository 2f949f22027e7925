"""Writing into an output folder without losing what is there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of ``folder``. The system frees the lock however a process ends."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another run is writing to {folder}. Wait, or choose another folder."
        ) from None
    except OSError as error:
        raise OSError(f"Cannot write to the output folder {folder}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def write_whole(path: Path, data: bytes) -> None:
    """Write ``path`` completely, or leave it as it was."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror}. What was stored before is intact, and the "
            "same command continues from it."
        ) from None
    finally:
        if partial.exists():
            partial.unlink()

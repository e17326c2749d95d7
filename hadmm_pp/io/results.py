"""Writing a folder of results whole or not at all."""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_SCRATCH = ".writing-"
# A run and a scan both write these. In a folder that has both, the scan's get a prefix.
_SHARED_NAMES, _OF_RUN, _OF_SCAN = ("violations.csv", "days.csv"), "summary.json", "scan.json"


def check_writable(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot take results, before the work is done. Creates nothing."""
    nearest = Path(folder).absolute()
    while not os.path.lexists(nearest):
        nearest = nearest.parent
    if not nearest.is_dir():
        raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: no permission")


def check_spared(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse to write files of these names over any of the inputs."""
    present = [folder / name for name in names if os.path.exists(folder / name)]
    for source in filter(os.path.exists, inputs):
        if any(source.samefile(path) for path in present):
            raise InputError(f"the results would replace the input {source}: use another folder")


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch folder, and move its files into `folder` once the block has succeeded.

    Other files in `folder` stay. If anything fails or is interrupted, so do the earlier results.
    JSON files leave first and arrive last, so a summary never stands beside another run's tables.
    What a killed process has left in the folder is cleared away first.
    """
    check_writable(folder)
    target = Path(folder)
    created, scratch = not target.exists(), None
    try:
        target.mkdir(parents=True, exist_ok=True)
        for left in target.glob(f"{_SCRATCH}*"):
            _clear(left, target)
        scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=target))
        with (scratch / "lock").open("wb") as lock:
            with suppress(OSError):  # some file systems have no locks
                _lock(lock)
            for part in ("new", "old"):
                (scratch / part).mkdir()
            yield scratch / "new"
            _keep_apart(scratch / "new", target)
            _swap(scratch, target)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        if created and target.is_dir() and not any(target.iterdir()):
            target.rmdir()


def _lock(file: BinaryIO) -> None:
    """Take a lock that ends with the process, or raise `BlockingIOError`."""
    if sys.platform != "win32":  # there, an open file cannot be removed, which does the same
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear(scratch: Path, target: Path) -> None:
    """Remove a scratch folder whose process has ended. If its swap had begun, finish that."""
    with suppress(OSError):
        with (scratch / "lock").open("ab") as lock:
            _lock(lock)
        (scratch / "lock").unlink()
        if any((scratch / "old").glob("*")):
            for name in _in_order(scratch / "new"):
                os.replace(scratch / "new" / name, target / name)
        shutil.rmtree(scratch)


def _keep_apart(new: Path, target: Path) -> None:
    """Keep a scan's tables from replacing a run's, and the reverse."""
    if (new / _OF_SCAN).exists() and (target / _OF_RUN).exists():
        holder = new
    elif (new / _OF_RUN).exists() and (target / _OF_SCAN).exists() > (target / _OF_RUN).exists():
        holder = target
    else:
        return
    for name in _SHARED_NAMES:
        if (holder / name).is_file():
            (holder / name).replace(holder / f"scan_{name}")
    renamed = " and ".join(f"scan_{name}" for name in _SHARED_NAMES)
    note("files_renamed", f"{target} holds both a run and a scan, so the scan has {renamed}")


def _in_order(folder: Path) -> list[str]:
    return sorted(os.listdir(folder), key=lambda name: (name.endswith(".json"), name))


def _swap(scratch: Path, target: Path) -> None:
    names = _in_order(scratch / "new")
    if blocked := [name for name in names if (target / name).is_dir()]:
        raise InputError(f"cannot write {target / blocked[0]}: a folder has that name")
    moves = [(target / n, scratch / "old" / n) for n in names[::-1] if os.path.lexists(target / n)]
    moves += [(scratch / "new" / name, target / name) for name in names]
    started = 0
    try:
        for source, destination in moves:
            started += 1
            os.replace(source, destination)
    except BaseException:
        for source, destination in moves[:started][::-1]:
            if not os.path.lexists(source):
                os.replace(destination, source)
        raise


def write_json(data: object, path: Path) -> None:
    """Strict JSON: NaN is refused. Numpy's numbers become plain ones."""
    text = json.dumps(data, indent=2, allow_nan=False, default=lambda value: value.item())
    path.write_text(text + "\n", encoding="utf-8")


def as_text(table: "pd.DataFrame") -> str:
    """A table for the terminal, with six significant digits."""
    return table.to_string(float_format=lambda x: f"{x:.6g}" if abs(x) < 1e5 else f"{x:.0f}")

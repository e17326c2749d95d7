"""Writing a folder of results whole or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hadmm_pp.model.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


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
    """
    check_writable(folder)
    target = Path(folder)
    created, scratch = not target.exists(), None
    try:
        target.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=target))
        for part in ("new", "old"):
            (scratch / part).mkdir()
        yield scratch / "new"
        _swap(scratch, target)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        if created and target.is_dir() and not any(target.iterdir()):
            target.rmdir()


def _swap(scratch: Path, target: Path) -> None:
    names = sorted(os.listdir(scratch / "new"), key=lambda name: (name.endswith(".json"), name))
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

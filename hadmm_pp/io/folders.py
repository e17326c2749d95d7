"""Write a result to a folder completely or not at all, and replace only an earlier result."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from hadmm_pp.io.outputs import (
    DAY,
    GEOJSON,
    MANIFEST,
    PERIOD,
    SCHEDULE,
    VALIDATION,
    WORKBOOK,
    Checksums,
    Output,
    checksums,
    days_in,
    results_in,
)
from hadmm_pp.io.results import FORMAT_VERSION, write_json
from hadmm_pp.model.errors import InputError, some

_SCRATCH = ".hadmm_pp-writing"
_TABLES = (".csv", ".toml", "/net.json", WORKBOOK, GEOJSON)  # which users may go on to edit
_WITH_SETPOINTS = {SCHEDULE, DAY, PERIOD}  # a validation of those may stand beside them


def check_folder(
    folder: str | os.PathLike[str], output: Output, inputs: Iterable[Path] = ()
) -> None:
    """Refuse a folder in which this result would overwrite other work. Nothing is created."""
    path = Path(folder)
    _check_writable(path)
    for inner in {(path / name).parent for name in output.files} - {path}:
        _check_writable(inner)
    if (path / _SCRATCH / "old" / "begun").exists():  # `held` finishes that swap, and then checks
        return
    written, staying = _earlier_results(path, output)
    if others := staying.keys() - (_WITH_SETPOINTS if output is VALIDATION else ()):
        kinds = " and ".join(sorted(f"a {other.name}" for other in others))
        raise InputError(
            f"{folder} holds {kinds}, and a folder takes one result: write this {output.name} to "
            "another"
        )
    if foreign := [n for n in output.files if n not in written and os.path.lexists(path / n)]:
        raise InputError(
            f"{folder} has {some(foreign)}, which no earlier result wrote and this {output.name} "
            "would replace: use another folder"
        )
    tables = {name: crc for name, crc in written.items() if name.endswith(_TABLES) and crc}
    if edited := checksums(path, tables).items() - tables.items():
        raise InputError(
            f"{some(sorted(dict(edited)))} in {folder} was changed after it was written, and this "
            f"{output.name} would replace it: move it away, or use another folder"
        )
    days = days_in(path) if output is PERIOD else []
    replaced = [path / name for name in written] + [d / name for d in days for name in DAY.files]
    for source in filter(os.path.exists, inputs):
        if any(map(source.samefile, filter(os.path.exists, replaced))):
            raise InputError(f"the results would replace the input {source}: use another folder")


def _check_writable(folder: Path) -> None:
    nearest = folder.absolute()
    while not os.path.lexists(nearest):
        nearest = nearest.parent
    if not nearest.is_dir():
        raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: no permission")


def _earlier_results(folder: Path, output: Output) -> tuple[Checksums, dict[Output, Checksums]]:
    """The files that a new result would replace, and the folder's other results.

    It replaces an earlier result of its kind, together with the validation of that one's setpoints.
    """
    results = results_in(folder)
    validation = results.pop(VALIDATION, {}) if output in _WITH_SETPOINTS & results.keys() else {}
    return results.pop(output, {}) | validation, results


@dataclass(frozen=True)
class Folder:
    """A folder that `held` has checked and locked for one kind of result."""

    path: Path
    output: Output

    @contextmanager
    def staged(self, *, amending: bool = False) -> Iterator[Path]:
        """Give an empty folder, whose files become the result once the block has succeeded.

        If anything fails or is interrupted, the earlier result stays. With `amending`, the new
        files replace only those of the same name, and the rest of the earlier result is kept.
        """
        new, old = self.path / _SCRATCH / "new", self.path / _SCRATCH / "old"
        new.mkdir()
        old.mkdir()
        try:
            yield new
            check_folder(self.path, self.output)
            files = checksums(new, _files_in(new))
            leaving, staying = _earlier_results(self.path, self.output)
            if amending:
                leaving, files = files, leaving | files
            listed = {kind.name: names for kind, names in (staying | {self.output: files}).items()}
            if any(listed.values()):
                write_json({"format_version": FORMAT_VERSION, "results": listed}, new / MANIFEST)
            _swap(self.path, [*leaving, MANIFEST])
            for inner in {(self.path / name).parent for name in leaving} - {self.path}:
                with suppress(OSError):  # it is still in use
                    inner.rmdir()
        finally:
            shutil.rmtree(new)
            shutil.rmtree(old)

    def clear(self) -> None:
        """Remove the result, and leave all other files."""
        with self.staged():
            pass


@contextmanager
def held(folder: str | os.PathLike[str], output: Output) -> Iterator[Folder]:
    """Check a folder, and refuse it to every other writer for the length of the block."""
    path = Path(folder)
    _check_writable(path)
    scratch, created = path / _SCRATCH, not path.exists()
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        with FileLock(scratch / "lock", timeout=0):
            try:
                _recover(path)
                check_folder(folder, output)
                yield Folder(path, output)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
    except Timeout:
        raise InputError(
            f"another run is writing to {folder}: wait for it, or use another folder"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
    finally:
        for emptied in (scratch, path) if created else (scratch,):
            with suppress(OSError):
                emptied.rmdir()


@contextmanager
def staged(folder: str | os.PathLike[str], output: Output) -> Iterator[Path]:
    """`Folder.staged`, for a result that is written in one go."""
    with held(folder, output) as target, target.staged() as scratch:
        yield scratch


def write_new_file(path: Path, write: Callable[[Path], None]) -> None:
    """Have `write` make one file under a temporary name, and move it to `path` on success."""
    _check_writable(path.parent)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=path.parent) as scratch:
            write(draft := Path(scratch, path.name))
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _files_in(folder: Path) -> list[str]:
    """Their names, with those of any folders between."""
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def _move(source: Path, destination: Path) -> None:
    destination.parent.mkdir(exist_ok=True)
    os.replace(source, destination)


def _in_order(names: Iterable[str]) -> list[str]:
    """JSON files arrive last and leave first, so no summary stands beside another run's tables."""
    return sorted(names, key=lambda name: (name.endswith(".json"), name == MANIFEST, name))


def _swap(folder: Path, leaving: Iterable[str]) -> None:
    """Move the `leaving` files out and the staged ones in, and undo that if anything fails."""
    new, old = folder / _SCRATCH / "new", folder / _SCRATCH / "old"
    moves = [(folder / n, old / n) for n in _in_order(leaving)[::-1] if os.path.lexists(folder / n)]
    moves += [(new / name, folder / name) for name in _in_order(_files_in(new))]
    (old / "begun").touch()
    started = 0
    try:
        for source, destination in moves:
            started += 1
            _move(source, destination)
    except BaseException:
        for source, destination in moves[:started][::-1]:
            if not os.path.lexists(source):
                _move(destination, source)
        (old / "begun").unlink()
        raise


def _recover(folder: Path) -> None:
    """Clear up after a process that was killed. If its swap had begun, finish that."""
    new, old = folder / _SCRATCH / "new", folder / _SCRATCH / "old"
    if (old / "begun").exists() and new.exists():
        for name in _in_order(_files_in(new)):
            _move(new / name, folder / name)
    shutil.rmtree(new, ignore_errors=True)
    shutil.rmtree(old, ignore_errors=True)

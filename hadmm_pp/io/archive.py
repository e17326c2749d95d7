"""Named tables in one zip file, exactly and without pickle.

A table of floats is `NAME.npy`, with its labels in `NAME.index` and `NAME.columns`, since Parquet
is slow for thousands of columns. Those labels, and any other table, are Parquet.
"""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from hadmm_pp.io.tabular.files import MAX_FILE_BYTES
from hadmm_pp.model.errors import InputError

_DEFLATED = zipfile.ZIP_DEFLATED, 1


def write_archive(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, table in tables.items():
            if not set(table.dtypes.tolist()) <= {np.dtype(float)}:
                archive.writestr(f"{name}.parquet", table.to_parquet(), *_DEFLATED)
                continue
            values = table.to_numpy(float)
            with archive.open(f"{name}.npy", "w", force_zip64=values.nbytes > 2**30) as file:
                np.save(file, values, allow_pickle=False)
            for axis in ("index", "columns"):
                labels = pd.DataFrame({"_": False}, getattr(table, axis))
                archive.writestr(f"{name}.{axis}", labels.to_parquet(), *_DEFLATED)


def read_archive(path: Path) -> dict[str, pd.DataFrame]:
    try:
        with zipfile.ZipFile(path) as archive:
            if max(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
                raise ValueError(f"a table holds more than {MAX_FILE_BYTES:,} bytes")
            names = (name.rpartition(".") for name in archive.namelist())
            return {
                name: _table(archive, name, kind)
                for name, _, kind in names
                if kind in ("npy", "parquet")
            }
    except Exception as error:  # a damaged file can fail anywhere in zlib, numpy or Arrow
        cause = getattr(error, "strerror", None) or str(error)[:200]
        raise InputError(f"{path} cannot be read ({cause})") from error


def _table(archive: zipfile.ZipFile, name: str, kind: str) -> pd.DataFrame:
    def part(suffix: str) -> io.BytesIO:
        return io.BytesIO(archive.read(f"{name}.{suffix}"))

    if kind == "parquet":
        return pd.read_parquet(part(kind))
    labels = (pd.read_parquet(part(axis)).index for axis in ("index", "columns"))
    return pd.DataFrame(np.load(part(kind), allow_pickle=False), *labels)

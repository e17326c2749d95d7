"""Named tables in one zip file, exactly and without pickle.

A table of floats is `NAME.npy`, with its labels in `NAME.index` and `NAME.columns`, since Parquet
is slow for thousands of columns. Those labels, and any other table, are Parquet. Labels that
several tables share stand once, and `shared.json` names the member that has them.
"""

import io
import json
import re
import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from hadmm_pp.io.tabular.files import MAX_FILE_BYTES
from hadmm_pp.model.errors import InputError

_DEFLATED = zipfile.ZIP_DEFLATED, 1
_SHARED = "shared.json"
_MOST_DEFLATED = 2**18  # bytes of floats. More would cost time, and shrink little


def write_archive(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    written, shared = dict[str, pd.Index](), dict[str, str]()
    with zipfile.ZipFile(path, "w") as archive:

        def write_labels(member: str, labels: pd.Index) -> None:
            if same := [name for name, other in written.items() if other.identical(labels)]:
                shared[member] = same[0]
                return
            archive.writestr(member, pd.DataFrame({"_": False}, labels).to_parquet(), *_DEFLATED)
            written[member] = labels

        for name, table in tables.items():
            if not set(table.dtypes.tolist()) <= {np.dtype(float)}:
                archive.writestr(f"{name}.parquet", table.to_parquet(), *_DEFLATED)
                continue
            values, member = table.to_numpy(float), zipfile.ZipInfo(f"{name}.npy")
            if values.nbytes <= _MOST_DEFLATED:
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=values.nbytes > 2**30) as file:
                np.save(file, values, allow_pickle=False)
            for axis in ("index", "columns"):
                write_labels(f"{name}.{axis}", getattr(table, axis))
        archive.writestr(_SHARED, json.dumps(shared), *_DEFLATED)


def read_archive(path: Path, wanted: str = ".*") -> dict[str, pd.DataFrame]:
    """The tables whose names match the pattern `wanted`."""
    try:
        with zipfile.ZipFile(path) as archive:
            if max(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
                raise ValueError(f"a table holds more than {MAX_FILE_BYTES:,} bytes")
            members = archive.namelist()
            shared = json.loads(archive.read(_SHARED)) if _SHARED in members else {}

            @cache
            def parquet(member: str) -> pd.DataFrame:
                return pd.read_parquet(io.BytesIO(archive.read(member)))

            def floats(name: str) -> pd.DataFrame:
                values = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                labels = (f"{name}.{axis}" for axis in ("index", "columns"))
                return pd.DataFrame(
                    values, *(parquet(shared.get(m, m)).index.copy() for m in labels)
                )

            return {
                name: floats(name) if kind == "npy" else parquet(f"{name}.parquet")
                for name, _, kind in (member.rpartition(".") for member in members)
                if kind in ("npy", "parquet") and re.fullmatch(wanted, name)
            }
    except Exception as error:  # a damaged file can fail anywhere in zlib, numpy or Arrow
        cause = getattr(error, "strerror", None) or str(error)[:200]
        raise InputError(f"{path} cannot be read ({cause})") from error

"""Read pandapower's JSON and Excel files as data only.

pandapower's own readers import any module that a file names and follow paths given as tables, so
no text from a file reaches their decoder. Tables, plain values and pandapower's own controllers are
rebuilt as data. Other controllers are kept by name, and any other object is left out with a note.
"""

import json
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower import convert_format, pandapowerNet
from pandapower.control.controller import station_control
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.control.util.characteristic import Characteristic, SplineCharacteristic

from hadmm_pp.grid.clean import copied_blank
from hadmm_pp.grid.clean.checks import MAX_BUSES
from hadmm_pp.grid.net_columns import empty_table
from hadmm_pp.grid.pandapower.controllers import CLASSES
from hadmm_pp.io.grids.controls import acting_name, list_unread
from hadmm_pp.io.grids.stored_controllers import data_from, rebuilt
from hadmm_pp.io.tabular.files import file_format, read_text
from hadmm_pp.model.errors import InputError
from hadmm_pp.model.notes import note

_SEQUENCES = ("tuple", "set", "frozenset", "array", "Index", "Int64Index", "RangeIndex")
_CURVES = ("Characteristic", "SplineCharacteristic")
_SPLINE_OPTIONS = ("kind", "bounds_error", "fill_value", "extrapolate")
_OBJECT_COLUMNS = ("object", "q_max_characteristic", "q_min_characteristic")
_DEEPEST = 32  # lists and dicts inside one another: copying and saving recurse through them


@dataclass(frozen=True)
class _Skipped:
    """Stands for a Python object that the file describes."""

    kind: str
    state: object
    module: str


@contextmanager
def read_as(what: str, path: Path) -> Iterator[None]:
    """Refuse a damaged file, which can fail anywhere in a library's parser or converter."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise InputError(f"{path} cannot be read as {what} ({cause})") from error


def read_grid(source: str | os.PathLike[str]) -> pandapowerNet:
    """Read a grid file of any pandapower version and convert it to the installed one."""
    path = Path(source)
    kind = file_format(path)
    with read_as("a pandapower grid", path):
        entries = None if kind == "parquet" else (_excel if kind == "excel" else _json)(path)
        if not isinstance(entries, dict) or "bus" not in entries:
            raise InputError(f"{path} is no pandapower grid: it has no bus table")
        return _assemble(entries, path)


def _json(path: Path) -> object:
    try:
        content = _loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is neither pandapower JSON nor an Excel workbook: "
            f"{error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    return _loads(content) if isinstance(content, str) else content


def _loads(text: str) -> Any:
    return json.loads(text, object_hook=_decode)


def _decode(entry: dict[str, Any]) -> object:
    if "_module" not in entry or "_class" not in entry:
        return entry
    kind = str(entry["_class"])
    content: Any = entry.get("_object", entry.get("_state"))
    if kind == "pandapowerNet":
        return _loads(content) if isinstance(content, str) else content or entry
    if kind == "DataFrame":
        return _frame(content, entry)
    if kind == "Series" and isinstance(content, str) and entry.get("orient") == "split":
        return _loads(content)["data"]
    if kind in _SEQUENCES and isinstance(content, list):
        return content
    if str(entry["_module"]).startswith("geojson"):
        return content
    if entry["_module"] == "numpy":
        if kind.startswith("bool"):
            return str(content).lower() in ("true", "1")
        if kind.startswith(("int", "uint")):
            return int(content)
        if kind.startswith("float"):
            return float(content)
    return _Skipped(kind[:60], content, str(entry["_module"]))


def _decode_typed(entry: dict[str, Any]) -> object:
    """Like `_decode`, with the types that a controller's attributes need."""
    value, kind = _decode(entry), entry.get("_class")
    if kind == "Series" and isinstance(value, list):
        series = pd.Series(value, _loads(entry["_object"])["index"])
        return series.astype(float) if entry.get("dtype") == "float64" else series
    if kind in ("array", "Index") and isinstance(value, list):
        return np.array(value)
    if kind == "DFData" and isinstance(value, _Skipped):
        return data_from(_state(value).get("df")) or value
    if kind == "ControlModusEnum" and isinstance(value, _Skipped):
        return station_control.ControlModusEnum(value.state)
    return value


def _frame(text: object, entry: dict[str, Any]) -> pd.DataFrame:
    if not isinstance(text, str) or not text.lstrip().startswith("{"):
        raise InputError("the grid file gives a path or other text where a table's data belongs")
    data = _loads(text)
    dtypes = entry["dtype"] if isinstance(entry.get("dtype"), dict) else {}
    if entry.get("orient") != "split":
        return _typed(pd.DataFrame(data, dtype=object), dtypes)
    if not data["index"]:  # most tables are empty, and `_typed` would take 0.3 s over them
        with suppress(TypeError):  # a type that only pandas knows
            kinds = {name: np.dtype(dtypes.get(name, object)) for name in data["columns"]}
            return empty_table({n: np.int64 if k.kind in "iu" else k for n, k in kinds.items()})
    return _typed(pd.DataFrame(data["data"], data["index"], data["columns"], dtype=object), dtypes)


def _typed(frame: pd.DataFrame, dtypes: dict[str, str]) -> pd.DataFrame:
    """Restore the saved types where the values allow it. The net's checks name the others."""
    columns = {}
    for name, column in frame.items():
        dtype, values = str(dtypes.get(name, "")), column.infer_objects()
        if values.dtype == object:
            _check_depth(values.tolist(), f"column {name!r}")
        with suppress(TypeError, ValueError, OverflowError):
            if dtype == "object":
                values = pd.Series(column.to_numpy(object, na_value=None), dtype=object)
            elif dtype.startswith("datetime64") and values.dtype.kind in "if":
                values = pd.to_datetime(values, unit="ms", utc="," in dtype).astype(dtype)
            elif dtype == "bool":
                values = values.astype(bool) if values.isin([True, False]).all() else values
            elif dtype.startswith(("int", "uint")):
                values = pd.to_numeric(values)
                values = values.astype(np.int64) if (values % 1 == 0).all() else values
            elif dtype:
                values = values.astype(dtype)
        columns[name] = values.array
    typed = pd.DataFrame(columns, index=frame.index)
    with suppress(TypeError, ValueError, OverflowError):
        if typed.index.dtype.kind != "f" or (typed.index % 1 == 0).all():
            typed.index = typed.index.astype(np.int64)
    return typed


def _excel(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        sheets = pd.read_excel(file, sheet_name=None, index_col=0, engine="openpyxl")
    sheets = {name: table.dropna(how="all").rename_axis(None) for name, table in sheets.items()}
    dtypes: dict[str, dict[str, str]] = {}
    for row in sheets.pop("dtypes", pd.DataFrame()).to_dict("records"):
        dtypes.setdefault(row["element"], {})[row["column"]] = row["dtype"]
    entries: dict[str, Any] = {}
    for name, table in sheets.items():
        if name == "parameters" and "parameter" in table:
            entries |= table["parameter"].dropna().to_dict()
        elif name in ("parameters", "user_pf_options"):
            settings = table.astype(object).iloc[0].dropna().to_dict() if len(table) else {}
            entries |= settings if name == "parameters" else {name: settings}
        elif name.endswith("_std_types"):
            types = {key: row.dropna().to_dict() for key, row in table.iterrows()}
            entries.setdefault("std_types", {})[name.removesuffix("_std_types")] = types
        elif name.endswith("_profiles"):
            entries.setdefault("profiles", {})[name.removesuffix("_profiles")] = table
        elif name == "line_geodata" and "coords" not in table:
            points = table.filter(regex=r"^[xy]\d+$").to_numpy(float)
            paths = [row[~np.isnan(row)].reshape(-1, 2).tolist() for row in points]
            entries[name] = pd.DataFrame({"coords": paths}, index=table.index)
        else:
            table.columns = _saved_names(table.columns, list(dtypes.get(name, ())))
            for column in table.columns.intersection(_OBJECT_COLUMNS):
                table[column] = table[column].map(_object_cell)
            entries[name] = _typed(table, dtypes.get(name, {}))
    return entries


def _saved_names(header: pd.Index, saved: list[str]) -> list[str]:
    """Undo changes of case and spacing in a header that was edited by hand."""
    known = {str(name).lower(): name for name in saved}
    return [c if c in saved else known.get("_".join(str(c).lower().split()), c) for c in header]


def _object_cell(cell: object) -> object:
    return _loads(cell) if isinstance(cell, str) and cell.startswith("{") else cell


def _assemble(entries: dict[str, Any], path: Path) -> pandapowerNet:
    net = copied_blank()
    if isinstance(entries.get("parameters"), dict):
        entries |= entries.pop("parameters")["parameter"]
    skipped: Counter[str] = Counter()
    controllers = pd.DataFrame()
    for key, value in entries.items():
        if key.startswith("_") or key == "dtypes":
            continue
        _check_depth([value], f"entry {key!r}")
        is_table = isinstance(net.get(key), pd.DataFrame) or key.endswith(("_geodata", "_cost"))
        if is_table and isinstance(value, dict):  # the layout before pandapower 2.0
            value = _typed(pd.DataFrame(value), {})
        if key == "controller" and isinstance(value, pd.DataFrame):
            controllers = value
            continue
        objects = _objects(value)
        if key == "characteristic" and objects and set(objects) <= set(_CURVES):
            _add_curves(net, value["object"])
        elif objects:
            skipped.update(objects if key != "q_capability_characteristic" else ())
            if isinstance(value, pd.DataFrame) and value.filter(regex="bus$").shape[1]:
                net[key] = value.drop(columns=list(_OBJECT_COLUMNS), errors="ignore")
        elif is_table and not isinstance(value, pd.DataFrame):
            raise InputError(f"{path} is no pandapower grid: its {key} entry is not a table")
        elif key == "std_types":
            net.std_types.update(value)
        else:
            net[key] = value
    if len(net.bus) > MAX_BUSES:
        raise InputError(f"{path} has {len(net.bus):,} buses: the limit is {MAX_BUSES:,}")
    if "version" in entries and "format_version" not in entries:
        net["format_version"] = net.version
    for table in (net.bus, net.line):
        if "geo" in table:
            table["geo"] = pd.Series(map(_geojson, table.geo), table.index, object)
    # Old workbooks omit empty tables, which the conversion needs in kW.
    for name in ("sgen", "gen"):
        if name not in entries and "p_kw" in net.load:
            net[name] = net[name].rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
    skipped.update(_add_controllers(net, controllers))
    convert_format(net, drop_invalid_geodata=True)
    if len(net.get("q_capability_curve_table", ())):
        create_q_capability_characteristics_object(net)
    for table in (net.trafo, net.trafo3w):
        if "tap_dependent_impedance" in table and not len(net.get("characteristic", ())):
            follows_curve = table.tap_dependent_impedance.eq(True).any()
            if follows_curve and _objects(entries.get("characteristic")):
                raise InputError(
                    f"{path}: a transformer's impedance follows a curve that cannot be read: only "
                    f"{' and '.join(_CURVES)} can. Load it with pandapower, and pass the net"
                )
            table["tap_dependent_impedance"] = False
    if skipped:
        listed = ", ".join(f"{count} {kind}" for kind, count in skipped.items())
        note("objects_ignored", f"these Python objects in {path.name} are left out: {listed}")
    return net


def _check_depth(values: list[Any], name: str) -> None:
    for _ in range(_DEEPEST):
        values = [value.state if isinstance(value, _Skipped) else value for value in values]
        nested = (
            v.values() if isinstance(v, dict) else v for v in values if isinstance(v, dict | list)
        )
        if not (values := list(chain.from_iterable(nested))):
            return
    raise InputError(f"the grid's {name} is nested more than {_DEEPEST} deep: remove it")


def _add_controllers(net: pandapowerNet, controllers: pd.DataFrame) -> list[str]:
    """Rebuild pandapower's own controllers, and list others that act. Returns those that do not."""
    rows, acting, left_out = {}, [], []
    for index, row in controllers.iterrows():
        stored = row.get("object")
        kind = stored.kind if isinstance(stored, _Skipped) else "unreadable"
        state = _state(stored, _decode_typed)
        _check_depth([state], f"controller {index}")
        is_plain = not any(isinstance(value, _Skipped) for value in state.values())
        if kind in CLASSES and stored.module.startswith("pandapower.") and is_plain:
            rows[index] = rebuilt(kind, state, index, row)
        elif row.get("in_service", True) and (name := acting_name(net, index, kind, state)):
            acting.append(name)
        else:
            left_out.append(kind)
    if rows:
        table = pd.DataFrame(list(rows.values()), list(rows))
        net["controller"] = table.astype({"in_service": bool, "order": float, "level": object})
    list_unread(net, acting)
    return left_out


def _state(stored: object, decode: Callable[[dict[str, Any]], object] = _decode) -> dict[str, Any]:
    state = stored.state if isinstance(stored, _Skipped) else None
    state = json.loads(state, object_hook=decode) if isinstance(state, str) else state
    return state if isinstance(state, dict) else {}


def _add_curves(net: pandapowerNet, curves: pd.Series) -> None:
    """Rebuild the curves that make a 2.x transformer's impedance depend on its tap."""
    for curve in curves:
        state = _state(curve)
        x, y = (np.array(state[name], float) for name in ("x_vals", "y_vals"))
        if curve.kind == "Characteristic":
            Characteristic(net, x, y)
        else:
            saved = state.get("kwargs") or state
            options = {name: saved[name] for name in _SPLINE_OPTIONS if name in saved}
            if isinstance(options.get("fill_value"), list):
                options["fill_value"] = tuple(options["fill_value"])
            SplineCharacteristic(net, x, y, state.get("interpolator_kind", "interp1d"), **options)
    net.characteristic.index = curves.index


def _geojson(cell: object) -> str | None:
    """Give a location as GeoJSON text. A workbook holds that text encoded once more."""
    if isinstance(cell, str) and not cell.startswith("{"):
        with suppress(ValueError):
            cell = json.loads(cell)
    if isinstance(cell, dict):
        return json.dumps(cell)
    return cell if isinstance(cell, str) and cell.startswith("{") else None


def _objects(value: object) -> list[str]:
    """The classes of the skipped objects in an entry, which may be one object or a table."""
    if isinstance(value, pd.DataFrame):
        cells = [cell for name in _OBJECT_COLUMNS if name in value for cell in value[name]]
    else:
        cells = [value]
    return [cell.kind for cell in cells if isinstance(cell, _Skipped)]

"""From a command's arguments, or a study file, to a net and its profiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from hadmm_pp.io.folders import check_folder
from hadmm_pp.io.outputs import Output
from hadmm_pp.model.errors import some
from hadmm_pp.model.keywords import declared, named, plain_types
from hadmm_pp.model.notes import Note, collect, note
from hadmm_pp.model.options import GROUPS, Reading, ScanOptions, Spelling

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_DEVICES = ("ev", "heat_pumps")
_Result = TypeVar("_Result", bound=Any)


@dataclass
class Inputs:
    """What a command is given.

    Attributes:
        grid: A grid's name or file, or a study file, which fills in options that were not given.
        options: Those that were given. `read` takes out its own, and leaves the library's.
        groups: The groups of options that the command takes.
        notes: All that have been made since the command began.
    """

    grid: str
    options: dict[str, Any]
    groups: Sequence[type]
    notes: list[Note]

    def read(self, writes: tuple[Path, Output] | None = None) -> tuple["pandapowerNet", object]:
        """The net with its devices, and the profiles.

        `writes` is a folder and the result that the command will write there. It is refused if
        that cannot be done, or would replace an input.
        """
        from hadmm_pp.io.devices import add_devices
        from hadmm_pp.io.devices.logs import parted
        from hadmm_pp.io.grids import load_grid
        from hadmm_pp.io.series.controllers import profile_controllers

        grid = self._fill_from_study() if self.grid.lower().endswith(".toml") else self.grid
        options = self.options
        given = (value if isinstance(value, list) else [value] for value in options.values())
        files = [each for values in given for each in values if isinstance(each, Path)]
        files += [Path(each) for each in options.get("map", ()) if "=" not in each]
        if writes:
            check_folder(*writes, [Path(grid), *files])
        reading = {name: options[name] for name in declared(Reading) if name in options}
        net = load_grid(grid, taps=options.pop("taps", "ignore"))
        if reading and not files and profile_controllers(net).empty:
            note("unused_options", f"{some(map(named, reading))} has no effect: no table is read")
        spelling = {name: reading[name] for name in reading.keys() & declared(Spelling)}
        tables = {name: options.pop(name) for name in _DEVICES if name in options}
        if "ev" in tables and "map" in options:
            tables["map"], options["map"] = parted(options["map"])
        net = add_devices(net, **tables, **spelling)
        profiles = options.pop("profiles", None)
        if (day := str(options.get("day")).strip().lower()) in ("worst", "worst-voltage"):
            options["day"] = _worst_day(
                net, options.get("history", profiles), options, by_voltage=day != "worst"
            )
        return net, profiles

    def with_notes(self, result: _Result) -> _Result:
        """A result with all notes so far. The library's call did not see those on the files."""
        return replace(result, notes=list(self.notes))

    def _fill_from_study(self) -> str:
        """Add a study file's options to those that were given, and return its grid."""
        from hadmm_pp.io.study_file import read_study

        path, taken = Path(self.grid), declared(*self.groups).keys()
        repeatable = [name for name, (_, option) in declared(*GROUPS).items() if option.repeatable]
        grid, stated = read_study(path, plain_types(*GROUPS), repeatable)
        if unused := ", ".join(name for name in stated if name not in taken):
            note("unused_study_options", f"this command has no use for {unused} of {path.name}")
        for name in taken & stated.keys():
            self.options.setdefault(name, stated[name])
        return grid


def _worst_day(
    net: "pandapowerNet", profiles: object, options: dict[str, Any], *, by_voltage: bool
) -> str:
    from hadmm_pp.study.scan import violations

    wanted = declared(ScanOptions).keys() - {"day", "battery_kw", "battery_kwh"}
    if "pv_share" in options:  # that size is then the adopters', who are not there yet
        wanted.remove("pv_kw")
    shared = {name: options[name] for name in wanted & options.keys()}
    with collect(quiet=True):
        scan = violations(net, profiles, day="all", **shared)
    day, limit = (
        (scan.worst_voltage_day, "voltage limit") if by_voltage else (scan.worst_day, "limit")
    )
    violated = scan.episodes.limit.astype(str).str.endswith("vm_pu" if by_voltage else "").any()
    why = f"violates a {limit} by most" if violated else f"comes nearest to a {limit}"
    note("worst_day", f"using {day}: of {len(scan.days)} days it {why}, with no control")
    return str(day)

"""Run the part of an OpenDSS script that describes a circuit, and nothing else.

A script can start programs, load libraries and write files: by commands, by options, and by
properties that may be abbreviated or given by position. So no line reaches OpenDSS as it stands.
Each is parsed here, and only what is known to be harmless is written anew, with full names.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from hadmm_pp.grid.opendss.commands import CLASSES, OPTIONS
from hadmm_pp.grid.opendss.engine import failing_as, new_engine
from hadmm_pp.io.grids.opendss.syntax import (
    Parameters,
    located,
    numbered_lines,
    parameters,
    quoted,
    unabbreviated,
)
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_DATA_FILE = re.compile(r"""\s*(file|[sd]\w*)\s*=\s*("[^"]*"|'[^']*'|[^\s,]+)""", re.I)
_MOST_FILES = 100_000
_MOST_STEPS = 2_000  # of one `Solve` in the script

_CUSTOMERS = """load generator pvsystem storage swtcontrol loadshape tshape xycurve growthshape
    spectrum""".split()  # noqa: SIM905
# The properties by which the network refers to those, and which a net's commands do without.
_CURVES = ("daily", "yearly", "duty", "spectrum", "rcurve", "lcurve", "controlsignal")
_OBSERVERS = ("monitor", "energymeter", "sensor", "tcc_curve", "priceshape")
_CONTROLS = re.compile(r".*control(ler)?|gendispatcher")
_PROTECTION = ("relay", "recloser", "fuse")
_STATES = ["action", "state", "normal"]  # by which protection is set open
_OPTIONS = """voltagebases loadmult genmult allocationfactors cfactors year %growth %normal
    normvminpu normvmaxpu number stepsize hour sec time h maxiterations maxcontroliter
    tolerance""".split()  # noqa: SIM905
_MODES = ["snapshot", "daily", "yearly", "dutycycle"]
_PASSED = ("calcvoltagebases", "setkvbase", "makebuslist", "setbusxy", "setloadandgenkv")
_SWITCHING = ("open", "close", "enable", "disable", "select")
_ENABLING = {"enable": ("enabled", "yes"), "disable": ("enabled", "no")}
_RESHAPING = """reduce remove makeposseq reconductor rephase allocateloads estimate capacity
    aggregateprofiles""".split()  # noqa: SIM905
_FOREIGN_CODE = ("usermodel", "shaftmodel", "dynadll")


class _Placed(InputError):
    """An error that already names its file and line."""


class Script:
    """Builds the circuit of a master file in the engine `dss`.

    Attributes:
        options: What the script gives to `Set` and `Solve`, passed on or not.
        network: The commands that define the network, each after the name of its object.
    """

    def __init__(self, path: Path) -> None:
        self.dss, self._scratch = new_engine(), new_engine()  # the second gives property names
        about = self.dss.Executive
        self._commands = [about.Command(i + 1).lower() for i in range(about.NumCommands())]
        self._options = [about.Option(i + 1).lower() for i in range(about.NumOptions())]
        self._properties: dict[str, list[str]] = {}
        self._variables: dict[str, str] = {}
        self._skipped: dict[str, None] = {}
        self._home, self._outside = path.absolute().parent.resolve(), dict[Path, None]()
        self._active, self._folder, self._reading, self._files = "", Path(), list[Path](), 0
        self._scratch("new circuit.scratch")
        self._clear()
        self._read(path.absolute())
        if self._skipped:
            commands = some(self._skipped)
            note("opendss_skipped", f"these commands of {path.name} are not run: {commands}")
        if self._outside:
            files = ", ".join(os.path.relpath(file, self._home) for file in self._outside)
            note("opendss_outside", f"{path.name} reads files outside its own folder: {files}")

    def _clear(self) -> None:
        self.dss("clear")
        self.options: dict[str, str] = {}
        self.network: list[tuple[str, str]] = []
        self._enabled: dict[str, bool] = {}  # controls and protection, which are not built
        self._opened: set[str] = set()  # protection that the script may set open
        self._has_yearly = False

    @property
    def mode(self) -> str:
        """The shapes to use: those of the script's mode, else the yearly ones if it names any."""
        stated = unabbreviated(self.options.get("mode", "snapshot"), _MODES[1:])
        return (stated or ("yearly" if self._has_yearly else "daily")).removesuffix("cycle")

    @property
    def runs_controls(self) -> bool:
        return not self.options.get("controlmode", "").startswith("o")

    @property
    def protection(self) -> list[str]:
        return [n for n, on in self._enabled.items() if on and n.partition(".")[0] in _PROTECTION]

    @property
    def other_controls(self) -> list[str]:
        """The controls that are not built, with the protection that is set open."""
        passive = set(self.protection) - self._opened
        return [name for name, on in self._enabled.items() if on and name not in passive]

    def _is_outside(self, path: Path) -> bool:
        """Whether a file that is about to be read lies outside the master file's folder."""
        if outside := not (path := path.resolve()).is_relative_to(self._home):
            self._outside[path] = None
        return outside

    def _read(self, path: Path) -> None:
        self._files += 1
        if path.resolve() in self._reading or self._files > _MOST_FILES or self._reading[99:]:
            raise InputError(f"{path.name} is redirected to without end")
        self._reading.append(path.resolve())
        self._folder, outside = path.parent, len(self._reading) > 1 and self._is_outside(path)
        for number, line in numbered_lines(path):
            self._is_private = outside  # whether an error could quote a file from outside
            try:
                if given := parameters(re.sub(r"^\s*~", "~ ", line)):
                    with failing_as(InputError):
                        self._run_line([(name, self._expanded(value)) for name, value in given])
            except InputError as error:
                cause = str(error)
                if self._is_private and not isinstance(error, _Placed):
                    cause = (
                        "it cannot be read. The cause is not shown for a file outside the master "
                        "file's folder: copy that file into it to see"
                    )
                raise _Placed(f"{path.name}, line {number}: {cause}") from None
        self._reading.pop()

    def _expanded(self, value: str) -> str:
        return re.sub(r"@\w+", lambda name: self._variables.get(name[0].lower(), name[0]), value)

    def _run_line(self, given: Parameters) -> None:
        (name, first), *rest = given
        if name:  # such as Line.L1.length=2
            owner, _, attribute = name.rpartition(".")
            if owner:
                self._active = owner if "." in owner else f"{self._active.split('.')[0]}.{owner}"
            self._edit("edit", self._active, [(attribute, first), *rest])
            return
        command, target = unabbreviated(first.lower(), self._commands), rest[0][1] if rest else ""
        if command is None:
            raise InputError(f"{first[:40]!r} is no command of OpenDSS")
        if command in ("new", "edit", "batchedit"):
            self._active = target
            self._edit(command, target, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("edit", self._active, rest)
        elif command in ("redirect", "compile"):
            folder = self._folder
            path = located(target, folder)
            self._read(path if path.suffix or path.is_file() else located(f"{target}.dss", folder))
            self._folder = folder if command == "redirect" else self._folder
        elif command == "cd":
            self._folder = located(target, self._folder)
        elif command == "var":
            self._variables |= dict(rest)
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                self._solve()
        elif command in ("buscoords", "latlongcoords"):
            if (path := located(target, self._folder)).is_file():
                self._is_private |= self._is_outside(path)
                self.dss(f"{command} {quoted(str(path))}")
        elif command in _SWITCHING:
            self._active = target
            if self._is_built(target) and command in _ENABLING:
                every = target.endswith(".*")
                self._edit(
                    "batchedit" if every else "edit",
                    target.replace(".*", "..*") if every else target,
                    [_ENABLING[command]],
                )
            elif self._is_built(target):
                self._send(command, rest)
            elif command != "select":
                self._track(command, target, [_ENABLING.get(command, ("state", command))])
        elif command in ("clear", "clearall"):
            self._clear()
        elif command == "calcvoltagebases" and "voltagebases" not in self.options:
            self._list_buses()  # OpenDSS would choose among American voltages
        elif command in _PASSED:
            if command in ("calcvoltagebases", "makebuslist"):
                self._list_buses()
            self._send(command, rest)
        elif command in _RESHAPING:
            raise InputError(f"{command} is not run: save the circuit from OpenDSS, and give that")
        else:
            self._skipped[command] = None

    def _send(self, start: str, given: Parameters) -> None:
        self.dss.Text.Command(_line(start, given))

    def _list_buses(self) -> None:
        if self.network[-1:] != [("", "makebuslist")]:
            self.dss("makebuslist")
            self.network.append(("", "makebuslist"))

    def _set(self, given: Parameters) -> None:
        for name, value in given:
            option = unabbreviated(name, self._options) if name else None
            if option:
                self.options[option] = value.lower()
            if option == "datapath":
                self._folder = located(value, self._folder)
            elif option == "mode" and (mode := unabbreviated(value.lower(), _MODES)):
                self._send("set", [(option, mode)])
            elif option in (*_OPTIONS, *OPTIONS):
                self._send("set", [(option, value)])
                if option in OPTIONS:
                    self.network.append(("", _line("set", [(option, value)])))

    def _solve(self) -> None:
        """Let the controls act, since they stay where the script leaves them."""
        dss, mode = self.dss, unabbreviated(self.options.get("mode", "snapshot"), _MODES)
        self._list_buses()
        controls = dss.RegControls.Count() + dss.CapControls.Count() + dss.SwtControls.Count()
        if mode and controls and self.runs_controls:
            dss.Solution.Number(min(dss.Solution.Number(), _MOST_STEPS))
            with suppress(InputError), failing_as(InputError):  # as when controls do not settle
                dss.Solution.Solve()

    def _is_built(self, target: str) -> bool:
        kind = target.lower().partition(".")[0]
        if kind in CLASSES or kind in _CUSTOMERS:
            return True
        if not (_CONTROLS.fullmatch(kind) or kind in (*_PROTECTION, *_OBSERVERS)):
            raise InputError(f"{target or 'this line'} is of a class that cannot be read")
        return False

    def _track(self, command: str, target: str, given: Parameters) -> None:
        """Follow whether an object that is not built is enabled, and whether it is set open."""
        kind, _, pattern = target.lower().partition(".")
        if command == "new" and kind not in _OBSERVERS:
            self._enabled[target.lower()] = True
        # A pattern other than that for all is not followed, and so disables nothing.
        part = f"{kind}." if pattern in ("*", ".*") else target.lower()
        names = [n for n in self._enabled if n == part or (part[-1] == "." and n.startswith(part))]
        for short, value in given:
            if len(short) > 1 and "enabled".startswith(short):
                self._enabled |= dict.fromkeys(names, value[:1].lower() in ("y", "t"))
            elif short and unabbreviated(short, _STATES) and re.search(r"\bo", value.lower()):
                self._opened.update(names)

    def _edit(self, command: str, target: str, given: Parameters) -> None:
        if not self._is_built(target):
            self._track(command, target, given)
            return
        kind = target.lower().partition(".")[0]
        if kind == "circuit":
            kind, self._active = "vsource", "vsource.source"
            target = target if command == "new" else self._active
        names, kept, place = self._names(kind), [], -1
        for short, value in given:
            name = unabbreviated(short, names) if short else (names[place + 1 :] or [""])[0]
            if not name:
                raise InputError(f"{target} has no property {short or 'after ' + names[-1]}")
            place = names.index(name)
            self._has_yearly |= name == "yearly"
            if name in _FOREIGN_CODE and value.lower() not in ("", "none"):
                raise InputError(f"{target} would load the library {value!r}, which is not done")
            saves = name == "action" and kind.endswith("shape") and value[:1] not in ("n", "N")
            if value.strip() and not (saves or name in ("debugtrace", *_FOREIGN_CODE)):
                kept.append((name, self._with_paths(name, value)))
        self._send(start := f"{command} {quoted(target)}", kept)
        if kind in CLASSES:
            value_of = self.dss.Properties.Value  # a net has a file's numbers, and not its name
            inline = [
                (n, value_of(n).strip("[]") if "=" in v else v) for n, v in kept if n not in _CURVES
            ]
            self.network.append((target.lower(), _line(start, inline)))

    def _names(self, kind: str) -> list[str]:
        if kind not in self._properties:
            with (
                suppress(InputError),
                failing_as(InputError),
            ):  # some objects complain at once, but exist
                self._scratch(f"new {kind}.scratch")
            self._properties[kind] = [n.lower() for n in self._scratch.Element.AllPropertyNames()]
        return self._properties[kind]

    def _with_paths(self, name: str, value: str) -> str:
        """Name data files by their full path, so that no working directory has to change."""
        file = _DATA_FILE.match(value)
        if not (file or name.endswith("file")):
            return value
        path = located(file[2].strip("\"'") if file else value, self._folder)
        if not path.is_file():
            raise InputError(f"{path} does not exist")
        self._is_private |= self._is_outside(path)
        return f'{file[1]}="{path}"{value[file.end() :]}' if file else str(path)


def _line(start: str, given: Parameters) -> str:
    return " ".join([start, *(f"{name}={quoted(v)}" if name else quoted(v) for name, v in given)])

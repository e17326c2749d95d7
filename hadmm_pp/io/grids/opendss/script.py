"""Run the part of an OpenDSS script that describes a circuit, and nothing else.

A script can start programs, load libraries and write files: by commands, by options, and by
properties that may be abbreviated or given by position. So no line reaches OpenDSS as it stands.
Each is parsed here, and only what is known to be harmless is written anew, with full names.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from hadmm_pp.io.tabular.files import file_format, read_text
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.notes import note

_Parameters = list[tuple[str, str]]  # a name, which may be empty, and a value without its quotes

_VALUE = r"""\"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+"""
_TOKEN = re.compile(rf"[\s,]*(?:(?P<name>[^\s,=!\"'(\[{{]+)\s*=\s*)?(?P<value>{_VALUE})")
_QUOTES = {'"': '"', "(": ")", "[": "]", "{": "}", "'": "'"}
_DATA_FILE = re.compile(r"""\s*(file|sngfile|dblfile)\s*=\s*("[^"]*"|'[^']*'|[^\s,]+)""", re.I)
_MOST_FILES = 100_000

_CLASSES = """circuit vsource line transformer capacitor reactor load generator pvsystem storage
    swtcontrol linecode xfmrcode wiredata cndata tsdata linegeometry linespacing loadshape tshape
    xycurve growthshape spectrum""".split()  # noqa: SIM905
_OBSERVERS = ("monitor", "energymeter", "sensor", "tcc_curve", "priceshape")
_CONTROLS = re.compile(r".*control(ler)?|gendispatcher")
_PROTECTION = ("relay", "recloser", "fuse")
_STATES = ["action", "state", "normal"]  # by which protection is set open
_OPTIONS = """defaultbasefrequency basefrequency frequency voltagebases loadmult genmult earthmodel
    longlinecorrection allocationfactors cfactors year %growth %normal normvminpu
    normvmaxpu""".split()  # noqa: SIM905
_PASSED = ("calcvoltagebases", "setkvbase", "makebuslist", "setbusxy", "setloadandgenkv")
_SWITCHING = ("open", "close", "enable", "disable", "select")
_ENABLING = {"enable": ("enabled", "yes"), "disable": ("enabled", "no")}
_RESHAPING = """reduce remove makeposseq reconductor rephase allocateloads estimate capacity
    aggregateprofiles""".split()  # noqa: SIM905
_FOREIGN_CODE = ("usermodel", "shaftmodel", "dynadll")


def parameters(line: str) -> _Parameters:
    """A line's parameters, up to a comment."""
    given, position = [], 0
    while token := _TOKEN.match(line, position):
        value, position = token["value"], token.end()
        if value[0] in _QUOTES:
            value = value[1:].removesuffix(_QUOTES[value[0]])
        given.append(((token["name"] or "").lower(), value))
    return given


def _quoted(value: str) -> str:
    if re.fullmatch(r"[\w.+-]+", value):
        return value
    for start, end in _QUOTES.items():
        if end not in value and value.replace("\t", " ").isprintable():
            return f"{start}{value}{end}"
    raise InputError(f"{value[:40]!r} cannot be a value")


def _unabbreviated(short: str, names: list[str]) -> str | None:
    """OpenDSS takes the first name that begins with an abbreviation."""
    return short if short in names else next((n for n in names if n.startswith(short)), None)


def _located(name: str, folder: Path) -> Path:
    """A file as Windows finds it, where these scripts are written: with any slash and case."""
    path = folder
    for part in Path(name.strip().replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            part = next((p.name for p in path.iterdir() if p.name.lower() == part.lower()), part)
        path = path / part
    return path


class Script:
    """Builds a circuit in `dss`. `scratch` is a second engine, to ask for property names.

    Attributes:
        options: What the script gives to `Set` and `Solve`, passed on or not.
    """

    def __init__(self, dss: Any, scratch: Any, failure: type[Exception]) -> None:
        self._dss, self._scratch, self._failure = dss, scratch, failure
        about = dss.Executive
        self._commands = [about.Command(i + 1).lower() for i in range(about.NumCommands())]
        self._options = [about.Option(i + 1).lower() for i in range(about.NumOptions())]
        self._properties: dict[str, list[str]] = {}
        self._variables: dict[str, str] = {}
        self._skipped: dict[str, None] = {}
        self._clear()
        self._active, self._folder, self._reading, self._files = "", Path(), list[Path](), 0
        scratch("new circuit.scratch")

    def _clear(self) -> None:
        self._dss("clear")
        self.options: dict[str, str] = {}
        self._enabled: dict[str, bool] = {}  # controls and protection, which are not built
        self._opened: set[str] = set()  # protection that the script may set open
        self._has_yearly = self._has_controlled = False

    def run(self, path: Path) -> None:
        self._read(path.absolute())
        if self._skipped:
            commands = some(self._skipped)
            note("opendss_skipped", f"these commands of {path.name} are not run: {commands}")

    @property
    def mode(self) -> str:
        """The shapes to use: those of the script's mode, else the yearly ones if it names any."""
        stated = _unabbreviated(
            self.options.get("mode", "snapshot"), ["daily", "yearly", "dutycycle"]
        )
        return (stated or ("yearly" if self._has_yearly else "daily")).removesuffix("cycle")

    @property
    def runs_controls(self) -> bool:
        """Whether controls act. Once a `Solve` has run them, turning them off is too late."""
        return self._has_controlled or not self.options.get("controlmode", "").startswith("o")

    @property
    def protection(self) -> list[str]:
        return [n for n, on in self._enabled.items() if on and n.partition(".")[0] in _PROTECTION]

    @property
    def controls(self) -> list[str]:
        """The controls that OpenDSS would run, with the protection that is set open."""
        passive = set(self.protection) - self._opened
        return [name for name, on in self._enabled.items() if on and name not in passive]

    def _read(self, path: Path) -> None:
        self._files += 1
        if path.resolve() in self._reading or self._files > _MOST_FILES or self._reading[99:]:
            raise InputError(f"{path.name} is redirected to without end")
        self._reading.append(path.resolve())
        self._folder = path.parent
        for number, line in self._lines(path):
            try:
                if given := parameters(re.sub(r"^\s*~", "~ ", line)):
                    self._run_line([(name, self._expanded(value)) for name, value in given])
            except (InputError, self._failure) as error:
                cause = " ".join(str(error).split())[:400]
                raise InputError(f"{path.name}, line {number}: {cause}") from None
        self._reading.pop()

    def _lines(self, path: Path) -> Iterator[tuple[int, str]]:
        if path.is_file() and not path.stat().st_size:
            return
        file_format(path)
        in_comment = False
        for number, line in enumerate(re.split(r"\r\n?|\n", read_text(path)), 1):
            in_comment |= line.lstrip().startswith("/*")
            if not in_comment:
                yield number, line
            in_comment &= "*/" not in line

    def _expanded(self, value: str) -> str:
        return re.sub(r"@\w+", lambda name: self._variables.get(name[0].lower(), name[0]), value)

    def _run_line(self, given: _Parameters) -> None:
        (name, first), *rest = given
        if name:  # such as Line.L1.length=2
            owner, _, attribute = name.rpartition(".")
            if owner:
                self._active = owner if "." in owner else f"{self._active.split('.')[0]}.{owner}"
            self._edit("edit", self._active, [(attribute, first), *rest])
            return
        command, target = _unabbreviated(first.lower(), self._commands), rest[0][1] if rest else ""
        if command is None:
            raise InputError(f"{first[:40]!r} is no command of OpenDSS")
        if command in ("new", "edit", "batchedit"):
            self._active = target
            self._edit(command, target, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("edit", self._active, rest)
        elif command in ("redirect", "compile"):
            folder = self._folder
            path = _located(target, folder)
            self._read(path if path.suffix or path.is_file() else _located(f"{target}.dss", folder))
            self._folder = folder if command == "redirect" else self._folder
        elif command == "cd":
            self._folder = _located(target, self._folder)
        elif command == "var":
            self._variables |= dict(rest)
        elif command in ("set", "solve"):
            self._set(rest)
            self._has_controlled |= command == "solve" and self.runs_controls
        elif command in ("buscoords", "latlongcoords"):
            if (path := _located(target, self._folder)).is_file():
                self._dss(f"{command} {_quoted(str(path))}")
        elif command in _SWITCHING:
            self._active = target
            if self._is_built(target):
                self._send(command, rest)
            elif command != "select":
                self._track(command, target, [_ENABLING.get(command, ("state", command))])
        elif command in ("clear", "clearall"):
            self._clear()
        elif command == "calcvoltagebases" and "voltagebases" not in self.options:
            self._dss("makebuslist")  # OpenDSS would choose among American voltages
        elif command in _PASSED:
            self._send(command, rest)
        elif command in _RESHAPING:
            raise InputError(f"{command} is not run: save the circuit from OpenDSS, and give that")
        else:
            self._skipped[command] = None

    def _send(self, start: str, given: _Parameters) -> None:
        words = (f"{name}={_quoted(v)}" if name else _quoted(v) for name, v in given)
        self._dss.Text.Command(" ".join([start, *words]))

    def _set(self, given: _Parameters) -> None:
        for name, value in given:
            option = _unabbreviated(name, self._options) if name else None
            if option:
                self.options[option] = value.lower()
            if option == "datapath":
                self._folder = _located(value, self._folder)
            elif option in _OPTIONS:
                self._send("set", [(option, value)])

    def _is_built(self, target: str) -> bool:
        kind = target.lower().partition(".")[0]
        if kind in _CLASSES:
            return True
        if not (_CONTROLS.fullmatch(kind) or kind in (*_PROTECTION, *_OBSERVERS)):
            raise InputError(f"pandapower's three-phase model cannot hold {target or 'this line'}")
        return False

    def _track(self, command: str, target: str, given: _Parameters) -> None:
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
            elif short and _unabbreviated(short, _STATES) and re.search(r"\bo", value.lower()):
                self._opened.update(names)

    def _edit(self, command: str, target: str, given: _Parameters) -> None:
        if not self._is_built(target):
            self._track(command, target, given)
            return
        kind = target.lower().partition(".")[0]
        if kind == "circuit":
            kind, self._active = "vsource", "vsource.source"
            target = target if command == "new" else self._active
        names, kept, place = self._names(kind), [], -1
        for short, value in given:
            name = _unabbreviated(short, names) if short else (names[place + 1 :] or [""])[0]
            if not name:
                raise InputError(f"{target} has no property {short or 'after ' + names[-1]}")
            place = names.index(name)
            self._has_yearly |= name == "yearly"
            if name in _FOREIGN_CODE and value.lower() not in ("", "none"):
                raise InputError(f"{target} would load the library {value!r}, which is not done")
            saves = name == "action" and kind.endswith("shape") and value[:1] not in ("n", "N")
            if value.strip() and not (saves or name in ("debugtrace", *_FOREIGN_CODE)):
                kept.append((name, self._with_paths(name, value)))
        self._send(f"{command} {_quoted(target)}", kept)

    def _names(self, kind: str) -> list[str]:
        if kind not in self._properties:
            with suppress(self._failure):  # some objects complain at once, but exist
                self._scratch(f"new {kind}.scratch")
            self._properties[kind] = [n.lower() for n in self._scratch.Element.AllPropertyNames()]
        return self._properties[kind]

    def _with_paths(self, name: str, value: str) -> str:
        """Name data files by their full path, so that no working directory has to change."""
        file = _DATA_FILE.match(value)
        if not (file or name.endswith("file")):
            return value
        path = _located(file[2].strip("\"'") if file else value, self._folder)
        if not path.is_file():
            raise InputError(f"{path} does not exist")
        return f'{file[1]}="{path}"{value[file.end() :]}' if file else str(path)

"""A charging log, with its own headers and stations, as a table of sessions."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hadmm_pp.devices import VEHICLE
from hadmm_pp.devices.kind import SESSION_TIMES
from hadmm_pp.io.devices.headers import CLOCK, LABELS, known_columns, parsed
from hadmm_pp.io.layouts.words import squeezed, unit_in
from hadmm_pp.io.series.labels import accepted, labels
from hadmm_pp.io.series.mapping import ONLY, Rule, rules_of
from hadmm_pp.io.tabular.tables import Rows
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

_TIME = (
    "(utc)?(transaction|session|charg(e|ing)|datede|date)?({})(date|datum)?(time|zeit)?(at|utc)?"
)
# The headers of logs, in lower case and without their marks, by the column that they stand for.
_WORDS = {
    "arrival": _TIME.format("start(ed)?|beginn?|created|connect(ion)?|plugin|d[eé](but|marrage)"),
    "departure": _TIME.format("end(ed?)?|stop(ped)?|finished|disconnect|unplug|plugout|fin"),
    "energy": "(total|charged)?(l?[eé]nerg(y|ie)|consommationtotale|(?=.*wh))(charged|delivered)?"
    "(?P<unit>[km]?wh)?(total|delivered)?",
    "max_p": "max(imum)?power(?P<unit>[km]?w)?",
}
_DATE = r"[\d-]{10}([T ]00:00:00)?"
_LEFT_OUT = "ev.none"
_STEMS = {*known_columns(VEHICLE), "date", *(f"{end}_date" for end in SESSION_TIMES)}


def _column_of(rule: Rule) -> str | None:
    """The column of sessions that a target like `ev.arrival` names."""
    table, _, column = rule.target.partition(".")
    return column if table == VEHICLE.table and parsed(column)[0] in _STEMS else None


def _value_of(rule: Rule) -> tuple[str, str | float | None] | None:
    """The column and the value that a target like `bus.7` or `11 kW` gives to sessions."""
    if power := re.fullmatch(r"(\d+(?:\.\d+)?) ?kW", rule.target, re.IGNORECASE):
        return "max_p_kw", float(power[1])
    table, _, bus = rule.target.partition(".")
    if table == "bus" and labels([rule.target])[0][0].split(".")[-1] not in accepted()["bus"]:
        return "bus", bus
    return ("bus", None) if rule.target == _LEFT_OUT else None


def _is_for_sessions(rule: Rule) -> bool:
    return not rule.sign and bool(_column_of(rule) or _value_of(rule))


def parted(given: object) -> tuple[list[str], list[str]]:
    """A command's `map`, as the rules for sessions and those for series."""
    texts = {rule: f"{rule.source}={rule.sign}{rule.target}" for rule in rules_of(given)}
    sessions = [texts.pop(rule) for rule in list(texts) if _is_for_sessions(rule)]
    return sessions, list(texts.values())


class Logs:
    """Applies the header words and the rules of `map`. It knows which rules have found a use."""

    def __init__(self, rules: Sequence[Rule] = ()) -> None:
        if wrong := [rule for rule in rules if not _is_for_sessions(rule)]:
            raise InputError(
                f"{wrong[0]} is not for sessions: its target may be a column like ev.arrival, a "
                f"bus like bus.7, a power like 11 kW, or {_LEFT_OUT}"
            )
        self._columns = [(rule, column) for rule in rules if (column := _column_of(rule))]
        self._values = [(rule, *value) for rule in rules if (value := _value_of(rule))]
        self._unused = dict.fromkeys(rules)

    def check_used(self) -> None:
        for rule in self._unused:
            raise InputError(f"{rule} fits no header or cell of the sessions: give all of its text")

    def is_label(self, header: str) -> bool:
        """Whether a column stays text: it holds names, or a rule may pick rows by its cells."""
        mapped = (column for rule, column in self._columns if _same(rule.source, header))
        stem = parsed(next(mapped, header))[0]
        is_read = stem in _STEMS or any(_match(words, header) for words in _WORDS.values())
        return stem in LABELS or bool(self._values and not is_read)

    def sessions(self, rows: Rows) -> Rows:
        frame = rows.frame.rename(columns=str)
        names = dict[str, str]()
        for rule, column in self._columns:
            for header in (header for header in frame if _same(rule.source, header)):
                if names.setdefault(header, name := _renamed(header, column)) != name:
                    raise InputError(f"{named('map')} gives the column {header!r} two targets")
                self._unused.pop(rule, None)
        # A column that a rule takes the place of is not read.
        mapped = {parsed(name)[0] for name in names.values()}
        frame = frame.drop(columns=[h for h in frame if h not in names and parsed(h)[0] in mapped])
        stems = {parsed(names.get(header, header))[0] for header in frame}
        stems |= {parsed(column)[0] for _, column, _ in self._values}
        for stem in (stem for stem in _WORDS if stem not in stems):
            names |= _by_words(rows.source, frame.drop(columns=list(names)), stem)
        if names:
            used = ", ".join(f"{old!r} as {parsed(new)[0]}" for old, new in names.items())
            note("log_columns", f"{rows.source}: using {used}")
        return self._with_values(rows._replace(frame=frame.rename(columns=names)))

    def _with_values(self, rows: Rows) -> Rows:
        """Give rows their bus and their power, and leave out those of other stations."""
        if not self._values:
            return rows
        frame, kept = rows.frame, np.arange(len(rows.frame))
        picked = {rule: _picked(rows, rule) for rule, *_ in self._values if rule.source != ONLY}
        for column in sorted({column for _, column, _ in self._values}):
            its = {rule: value for rule, name, value in self._values if name == column}
            # To be left out comes last, and so overrules a station's bus.
            its = dict(sorted(its.items(), key=lambda item: item[1] is None))
            rules, taker = list(its), np.full(len(rows.frame), -1)
            free = ~np.any([taker >= 0, *(picked[r] for r in rules if r in picked)], axis=0)
            for number, rule in enumerate(rules):
                mask = picked.get(rule, free)
                if its[rule] is not None and (twice := mask & (taker >= 0)).any():
                    row = int(twice.argmax())
                    raise InputError(f"{rows.where(row)} fits both {rules[taker[row]]} and {rule}")
                taker[mask] = number
                if mask.any() or rule.source == ONLY:
                    self._unused.pop(rule, None)
            if list(its.values()) != [None] * len(its) and len(bare := kept[taker[kept] < 0]):
                raise InputError(
                    f"{rows.where(int(bare[0]))}: no rule of {named('map')} gives its {column}. "
                    f"Add one for its station or for *, or leave such rows out by *={_LEFT_OUT}"
                )
            if any(value is not None for value in its.values()):
                cells = pd.Series(np.array(list(its.values()), object)[taker], frame.index)
                frame = pd.concat([frame, cells.rename(column)], axis=1)
            left_out = [number for number, rule in enumerate(rules) if its[rule] is None]
            kept = kept[~np.isin(taker[kept], left_out)]
        if count := len(frame) - len(kept):
            note("row_ignored", f"{rows.source}: {named('map')} leaves out {count} sessions")
        frame = (
            frame.iloc[kept].reset_index(drop=True)
            if isinstance(frame.index, pd.RangeIndex)
            else frame.iloc[kept]
        )
        return rows._replace(frame=frame, where=lambda row: rows.where(int(kept[row])))


def _same(one: str, other: str) -> bool:
    return one.casefold().split() == other.casefold().split()


def _match(words: str, header: str) -> re.Match[str] | None:
    stem = header if split_unit(header)[1] else parsed(header)[0]
    return re.fullmatch(words, squeezed(stem))


def _renamed(header: str, column: str) -> str:
    """A header for `column` that keeps the unit or the zone which the log's own header states."""
    stem, (own, unit) = parsed(column)[0], split_unit(header)
    if stem in SESSION_TIMES:
        return f"{stem} ({header})"
    if stem in LABELS:
        return column
    if unit:
        return f"{stem} {header[len(own) :]}"
    if stated := unit_in(header):
        return f"{stem} [{stated}]"
    return column if column != stem else f"{stem} ({header})"


def _by_words(source: str, frame: pd.DataFrame, stem: str) -> dict[str, str]:
    """The new headers of the column that stands for `stem`, or of its date and its time of day."""
    found = {header: match for header in frame if (match := _match(_WORDS[stem], header))}
    names = dict[str, str]()
    if stem in SESSION_TIMES and frame.columns.is_unique:
        texts = {header: frame[header].dropna().astype(str) for header in found}
        clocks = [header for header in found if texts[header].str.fullmatch(CLOCK).any()]
        for header, text in texts.items():
            if 2 * text.str.fullmatch(_DATE).sum() >= len(text):  # no time of day is made up
                names |= {header: f"{stem}_date"} if clocks else {}
                del found[header]
    if len(found) > 1:
        raise InputError(
            f"{source}: each of {some(map(repr, found))} can be the sessions' {stem}: choose one, "
            f'like {named("map")} "{next(iter(found))}=ev.{stem}"'
        )
    for header, match in found.items():
        unit = match.groupdict().get("unit")
        names[header] = _renamed(header, f"{stem}_{unit}" if unit else stem)
    return names


def _picked(rows: Rows, rule: Rule) -> np.ndarray:
    """The rows that have a rule's source as a cell, alone or after that cell's header."""
    found = dict[str, np.ndarray]()
    for header, cells in rows.frame.items():
        if parsed(str(header))[0] not in _STEMS - {*LABELS}:
            fits = [
                cell
                for cell in cells.dropna().unique()
                for text in [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)]
                if _same(rule.source, text) or _same(rule.source, f"{header} {text}")
            ]
            found |= {header: cells.isin(fits).to_numpy()} if fits else {}
    masks = list(found.values()) or [np.zeros(len(rows.frame), bool)]
    if any((mask != masks[0]).any() for mask in masks):
        raise InputError(
            f"{rule} fits cells under {some(map(repr, found))} of {rows.source}: write the header "
            f"before it, like {next(iter(found))} {rule.source}"
        )
    return masks[0]

"""The option `map`: which series of the user's files go to which elements and prices."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hadmm_pp.io.layouts import NamedSeries
from hadmm_pp.io.layouts.words import is_export, kind_of
from hadmm_pp.io.series.labels import is_price, is_profile_name, labels
from hadmm_pp.io.tabular.tables import read_cells
from hadmm_pp.io.tabular.units import Unit, split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

NONE, ONLY = "none", "*"
_HEADINGS = {"source", "from", "meter", "series", "column", "id", "target", "to", "element"}


class _Series(NamedTuple):
    """A series by the positions of its table and its column."""

    table: int
    column: int
    header: str
    name: str
    unit: Unit | None

    def __str__(self) -> str:
        return repr(self.header)


class Rule(NamedTuple):
    """`sign` is a "+" or "-" that stood before the target."""

    source: str
    target: str
    sign: str = ""

    @property
    def is_for_prices(self) -> bool:
        return is_price(labels([self.target])[0][0])

    def __str__(self) -> str:
        return f"{named('map')} {self.source}={self.sign}{self.target}"


def rules_of(given: object) -> list[Rule]:
    """From `SOURCE=TARGET`, a dict, a file with two columns, or a list of these."""
    if given is None or isinstance(given, list | tuple):
        return list(dict.fromkeys(rule for each in given or () for rule in rules_of(each)))
    if isinstance(given, Mapping):
        return [
            _rule(source, target)
            for source, targets in given.items()
            for target in (targets if isinstance(targets, list | tuple) else [targets])
        ]
    if isinstance(given, str | os.PathLike) and os.path.isfile(given):
        return _from_file(Path(given))
    if not isinstance(given, str) or "=" not in given:
        raise InputError(f"{named('map')} {given} is neither SOURCE=TARGET nor a file")
    return [_rule(*given.rpartition("=")[::2])]


def _rule(source: object, target: object) -> Rule:
    source, text = str(source).strip(), str(target).strip()
    sign = text[0] if text.startswith(("+", "-")) else ""
    if not (source and (text := text.removeprefix(sign).strip())):
        raise InputError(f"{named('map')} {source}={target} lacks its source or its target")
    return Rule(source, NONE if text.lower() == NONE else text, sign)


def _from_file(path: Path) -> list[Rule]:
    cells = read_cells(path, {}, lambda _: True)[0]
    rules = list[Rule]()
    for row in range(len(cells)):
        if len(pair := list(filter(None, cells.row(row)))) == 2:
            if rules or not _HEADINGS & {*_words(pair[0])} or re.search(r"\d", "".join(pair)):
                rules.append(_rule(*pair))
        elif pair and not pair[0].startswith(("#", "sep=")):
            raise InputError(f"{cells.where(row)} must have two cells, a source and its target")
    if not rules:
        raise InputError(f"{path.name} maps nothing: give it rows of a source and its target")
    return rules


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


class Headers:
    """Finds the headers that have a part. Whole headers come first, and then whole words."""

    def __init__(self, headers: Sequence[str]) -> None:
        self._plain = [" ".join(header.casefold().split()) for header in headers]
        self._stems = [split_unit(header)[0] for header in self._plain]
        # The digits of `1.10` or `load.1.p_mw` are no words of their own.
        self._spaced = [f" {self._with_spaces(header)} " for header in self._plain]

    @staticmethod
    def _with_spaces(text: str) -> str:
        return " ".join(re.findall(r"[^\W_]+(?:\.\d+)*", text))

    def having(self, part: str) -> list[int]:
        text = " ".join(part.casefold().split())
        words = f" {self._with_spaces(text)} "
        # A part never ends within a number, so that `House 1` is no part of `House 10`.
        before = r"(?<![\d.])" * bool(re.match(r"\d(?!\d{3})", text))
        within = re.compile(before + re.escape(text) + r"(?!\.?\d)" * text[-1:].isdigit())
        if whole := [i for i, header in enumerate(self._plain) if text in (header, self._stems[i])]:
            return whole
        if found := [
            i for i, header in enumerate(self._spaced) if words in header and words.strip()
        ]:
            return [i for i in found if text in self._plain[i]] or found
        return [i for i, header in enumerate(self._plain) if within.search(header)]


def assigned(
    tables: Sequence[NamedSeries], rules: Sequence[Rule], is_known: Callable[[str], bool]
) -> list[dict[int, list[Rule]]]:
    """For each table, the rules that take each series. `is_known` tells names that need none."""
    series = [
        _Series(number, column, header, name, split_unit(header)[1])
        for number, table in enumerate(tables)
        for column, (header, name) in enumerate(
            zip(table.headers, table.names or table.headers, strict=True)
        )
    ]
    headers, taken = Headers([each.header for each in series]), dict[_Series, list[Rule]]()
    for rule in sorted(rules, key=lambda rule: (rule.source == ONLY, rule.target == NONE)):
        if rule.source == ONLY:
            free = [each for each in series if all(r.source == ONLY for r in taken.get(each, ()))]
            found = _left(rule, _suiting(rule, free), is_known)
        else:
            found = _suiting(rule, [series[i] for i in headers.having(rule.source)])
            if rule.source.isdecimal():
                found = [each for each in found if not is_profile_name(each.header)]
            found = found or _likeliest(_suiting(rule, _described_by(rule.source, series, tables)))
        if rule.target != NONE:
            _check_alike(rule, found)
        for each in found:
            taken.setdefault(each, []).append(rule)
    _check_sums(taken)
    by_table = [dict[int, list[Rule]]() for _ in tables]
    for each, its_rules in taken.items():
        by_table[each.table][each.column] = its_rules
    return by_table


def _suiting(rule: Rule, found: list[_Series]) -> list[_Series]:
    """Without the series whose unit rules the target out."""
    if rule.target == NONE:
        return found
    priced = rule.is_for_prices
    return [each for each in found if not each.unit or bool(each.unit.currency) == priced]


def _likeliest(found: list[_Series]) -> list[_Series]:
    """Of a table that has series with a unit, only those."""
    with_unit = {each.table for each in found if each.unit}
    return [each for each in found if each.unit or each.table not in with_unit]


def _described_by(
    source: str, series: list[_Series], tables: Sequence[NamedSeries]
) -> list[_Series]:
    """The series that have all words of a source, which may begin with their file's name."""
    wanted = []
    for table in tables:
        file = table.source.casefold().partition(", sheet ")[0]
        lead = rf"^(.*[/\\])?({re.escape(file)}|{re.escape(Path(file).stem)})(?![\w.])"
        wanted.append(set(_words(re.sub(lead, "", source.casefold()))))

    def words(each: _Series) -> set[str]:
        about = tables[each.table].about
        return set(_words(f"{each.header} {about[each.column] if about else ''}"))

    return [each for each in series if wanted[each.table] <= words(each)] if _words(source) else []


def _left(rule: Rule, free: list[_Series], is_known: Callable[[str], bool]) -> list[_Series]:
    """All that no name puts anywhere, for `none`. Else the only one, which files may share."""
    is_placed = is_profile_name if rule.is_for_prices else is_known
    unknown = [each for each in free if not is_placed(each.name)]
    if rule.target == NONE:
        return unknown
    found = _likeliest(unknown or free)
    if not set(found) <= set(_likeliest(free)):  # it may be a flag beside the series that is meant
        found = free
    if len({each.header for each in found}) > 1:
        raise InputError(
            f"{rule} is for the only series, but there are {some(found)}: name one by a part of "
            "its header, or by its file"
        )
    return found


def _check_alike(rule: Rule, found: list[_Series]) -> None:
    """One source adds up a table's series only if they differ just in numbers or tariffs."""
    priced = rule.is_for_prices
    kinds = {(each.table, each.column if priced else kind_of(each.header)) for each in found}
    has_twins = len({(each.table, each.header) for each in found}) < len(found)
    if has_twins or len(kinds) > len({each.table for each in found}):
        raise InputError(
            f"{rule} fits several series: {some(found)}. Give more of the name. To add them up, "
            "give each a rule of its own"
        )


def _check_sums(taken: Mapping[_Series, list[Rule]]) -> None:
    """Refuse to use a series twice by mistake, or to add what is given to what is taken."""
    sources = dict[str, dict[str, Rule]]()
    for series, rules in taken.items():
        used = [rule for rule in rules if rule.target != NONE]
        if len({rule.source for rule in used}) > 1 and len({rule.target for rule in used}) > 1:
            raise InputError(
                f"{series} is taken by both {used[0]} and {used[-1]}: give more of each name"
            )
        for rule in used:
            sources.setdefault(rule.target, {})[series.header] = rule
    for target, terms in sources.items():
        given = list(filter(is_export, terms))
        if 0 < len(given) < len(terms) and not any(rule.sign for rule in terms.values()):
            source = terms[given[0]].source
            raise InputError(
                f"{given[0]!r} flows the other way than the rest of {target}: write "
                f"{source}=-{target} to subtract it, or {source}=+{target} to add it"
            )
    if sources:
        listed = (f"{some(map(repr, terms), 3)} as {target}" for target, terms in sources.items())
        note("series_mapped", f"using {some(listed, 4)}")

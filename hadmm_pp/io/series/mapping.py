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
from hadmm_pp.io.tabular.units import split_unit
from hadmm_pp.model.errors import InputError, some
from hadmm_pp.model.keywords import named
from hadmm_pp.model.notes import note

NONE, ONLY = "none", "*"
_HEADINGS = {"source", "from", "meter", "series", "column", "id", "target", "to", "element"}
_Place = tuple[int, int]  # of a table, and of a series in it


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
    places = [(t, column) for t, table in enumerate(tables) for column in range(len(table.headers))]
    headers = {(t, column): tables[t].headers[column] for t, column in places}
    units = {place: split_unit(header)[1] for place, header in headers.items()}
    finder, taken = Headers(list(headers.values())), dict[_Place, list[Rule]]()

    def suiting(rule: Rule, found: Sequence[_Place]) -> list[_Place]:
        """Without the series whose unit rules the target out."""
        priced = rule.is_for_prices
        return [
            p
            for p in found
            if rule.target == NONE or not (u := units[p]) or bool(u.currency) == priced
        ]

    def likeliest(found: Sequence[_Place]) -> list[_Place]:
        """In a table that has series with a unit, only those."""
        with_unit = {t for t, column in found if units[t, column]}
        return [place for place in found if units[place] or place[0] not in with_unit]

    def name(place: _Place) -> str:
        return (tables[place[0]].names or tables[place[0]].headers)[place[1]]

    for rule in sorted(rules, key=lambda rule: (rule.source == ONLY, rule.target == NONE)):
        if rule.source == ONLY:
            free = [
                p for p in suiting(rule, places) if all(r.source == ONLY for r in taken.get(p, ()))
            ]
            unknown = [place for place in free if not is_known(name(place))]
            found = (
                unknown if rule.target == NONE else _only(rule, likeliest(unknown or free), headers)
            )
        else:
            found = suiting(rule, [places[i] for i in finder.having(rule.source)])
            if rule.source.isdecimal():
                found = [p for p in found if not is_profile_name(headers[p])]
            found = found or likeliest(suiting(rule, _described_by(rule.source, tables)))
        if rule.target != NONE:
            _check_alike(rule, found, headers)
        for place in found:
            taken.setdefault(place, []).append(rule)
    by_table = [dict[int, list[Rule]]() for _ in tables]
    for (t, column), its in sorted(taken.items()):
        used = [rule for rule in its if rule.target != NONE]
        if len({rule.source for rule in used}) > 1 and len({rule.target for rule in used}) > 1:
            raise InputError(
                f"{headers[t, column]!r} is taken by both {used[0]} and {used[-1]}: give more "
                "of each name"
            )
        by_table[t][column] = its
    _check_sums(taken, headers)
    return by_table


def _described_by(source: str, tables: Sequence[NamedSeries]) -> list[_Place]:
    """The series that have all words of a source, which may begin with their file's name."""
    found = []
    for t, table in enumerate(tables):
        file = table.source.casefold().partition(", sheet ")[0]
        lead = rf"^(.*[/\\])?({re.escape(file)}|{re.escape(Path(file).stem)})(?![\w.])"
        wanted = set(_words(re.sub(lead, "", source.casefold())))
        for column, header in enumerate(table.headers):
            if wanted <= set(_words(f"{header} {table.about[column] if table.about else ''}")):
                found.append((t, column))
    return found if _words(source) else []


def _only(rule: Rule, found: list[_Place], headers: Mapping[_Place, str]) -> list[_Place]:
    """The one series that is left, which several files may have for different times."""
    if len({headers[place] for place in found}) > 1:
        raise InputError(
            f"{rule} is for the only series, but there are {some(repr(headers[p]) for p in found)}"
            ": name one by a part of its header, or by its file"
        )
    return found


def _check_alike(rule: Rule, found: list[_Place], headers: Mapping[_Place, str]) -> None:
    """One source adds up a table's series only if they differ just in numbers or tariffs."""
    kinds = {
        (place[0], place if rule.is_for_prices else kind_of(headers[place])) for place in found
    }
    if len(kinds) > len({t for t, _ in found}):
        raise InputError(
            f"{rule} fits several series: {some(repr(headers[place]) for place in found)}. Give "
            "more of the name. To add them up, give each a rule of its own"
        )


def _check_sums(taken: Mapping[_Place, list[Rule]], headers: Mapping[_Place, str]) -> None:
    """Refuse to add what a meter gives to what it takes, and note what goes where."""
    sources = dict[str, dict[str, Rule]]()
    for place, rules in taken.items():
        for rule in (rule for rule in rules if rule.target != NONE):
            sources.setdefault(rule.target, {})[headers[place]] = rule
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

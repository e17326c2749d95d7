"""What drives a generator, by the words of its type."""

import re

import numpy as np
import pandas as pd

_WORDS = {  # SimBench's lv_RES stands for the roofs of a low-voltage grid
    "pv": r"pv\w*|\w*(photo|foto)volta\w*|solar\w*|roof\w*|dach\w*|lv res",
    "wind": r"wind(?!ow)\w*|wp|wt|wtg|wka|wea|dfig|eolien\w*",
    "steady": (
        r"steady|constant|chp|cogen\w*|bhkw|kwka?|blockheiz\w*|fuel ?cells?|brennstoffzellen?"
        r"|diesel|genset|(erd|deponie)?gas|bio|bio(mass|gas|energ)\w*|oil|coal|lignite|waste"
        r"|nuclear|geotherm\w*|hydro|hydro(power|electric)|water|(lauf)?wasser\w*|river|ror"
    ),
    "other": r"other|batter\w*|bess|storage|speicher",
}
_SILENT = {"", "wye", "delta", "none", "nan", "na", "sgen", "sync", "async"}


def generator_kinds(rows: pd.DataFrame) -> np.ndarray:
    """For each generator "pv", "wind", "steady", "other", "unknown" or "unstated".

    A `technology` counts before the `type`, which may be needed for "delta". Where neither says
    anything, the name can show PV. It proves nothing else, as "Mill Lane" or "Gas station" may be
    an address, so a name that suggests another source gives "unknown".
    """
    technology, stated = _kinds(rows, "technology"), _kinds(rows, "type")
    kinds = np.where(technology != "unstated", technology, stated)
    if (unstated := kinds == "unstated").any():
        codes, names = pd.factorize(
            _texts(rows[unstated], "name").str.replace(r"\d", " ", regex=True)
        )
        hints = [_named_kinds(name) for name in names]
        by_name = ["pv" if hint == ["pv"] else "unknown" if hint else "unstated" for hint in hints]
        kinds[unstated] = np.array(by_name, object)[codes]
    return kinds


def _texts(rows: pd.DataFrame, column: str) -> pd.Series:
    return rows.reindex(columns=[column])[column].astype(str).fillna("")


def _kinds(rows: pd.DataFrame, column: str) -> np.ndarray:
    codes, texts = pd.factorize(_texts(rows, column))
    return np.array([_kind(text) for text in texts], object)[codes]


def _kind(text: str) -> str:
    if _words(text) in _SILENT:
        return "unstated"
    kinds = _named_kinds(text)
    return kinds[0] if len(kinds) == 1 else "unknown"


def _named_kinds(text: str) -> list[str]:
    words = _words(text)
    return [kind for kind, pattern in _WORDS.items() if re.search(rf"\b({pattern})\b", words)]


def _words(text: str) -> str:
    """As "run of river", from "RunOfRiver", "run_of_river" or "Run-of-river 2"."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))).lower()

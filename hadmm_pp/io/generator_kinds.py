"""What drives a generator, by the words of its type."""

import re
from functools import lru_cache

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

    The `technology` counts first, since the `type` may be needed to say "delta". Where neither
    says anything, the name can show PV. A name that suggests another source gives "unknown",
    because "Water Lane" or "Gas station" may be an address.
    """
    texts = rows.reindex(columns=["technology", "type", "name"]).astype(str).fillna("")
    return np.array([_kind(*map(_words, row)) for row in texts.to_numpy()], object)


@lru_cache
def _kind(technology: str, stated_type: str, name: str) -> str:
    for words in (technology, stated_type):
        if words not in _SILENT:
            kinds = _kinds_named_in(words)
            return kinds[0] if len(kinds) == 1 else "unknown"
    hints = _kinds_named_in(name)
    return "pv" if hints == ["pv"] else "unknown" if hints else "unstated"


def _kinds_named_in(words: str) -> list[str]:
    return [kind for kind, pattern in _WORDS.items() if re.search(rf"\b({pattern})\b", words)]


def _words(text: str) -> str:
    """As "run of river", from "RunOfRiver", "run_of_river" or "Run-of-river 2"."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))).lower()

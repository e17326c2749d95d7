"""Notes from reading a grid file. The net keeps them, so that every later verdict has them."""

import pandas as pd
from pandapower import pandapowerNet

from hadmm_pp.model.notes import note

_TABLE = "reading_note"


def attach_note(net: pandapowerNet, code: str, text: str, caveat: str = "") -> None:
    """State a note, and keep it in the net as plain data for the calls that follow."""
    note(code, text, caveat)
    row = pd.DataFrame({"code": [code], "text": [text], "caveat": [caveat]})
    net[_TABLE] = pd.concat([net.get(_TABLE), row], ignore_index=True)


def repeat_attached(net: pandapowerNet) -> None:
    if isinstance(rows := net.get(_TABLE), pd.DataFrame):
        texts = rows.reindex(columns=["code", "text", "caveat"]).fillna("")
        for row in texts.to_numpy(str).tolist():
            note(*row)

"""What every verdict on a net must say about the way that it was read."""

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
        for row in (
            rows.reindex(columns=["code", "text", "caveat"]).fillna("").to_numpy(str).tolist()
        ):
            note(*row)

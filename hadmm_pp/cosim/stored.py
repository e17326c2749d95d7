"""Tables as text, for a controller inside pandapower's JSON."""

import base64
import io

import pandas as pd


def packed(frame: pd.DataFrame | None) -> str | None:
    """Parquet in base64. pandapower's own form would round the numbers and lose the time zone."""
    return None if frame is None else base64.b64encode(frame.to_parquet()).decode("ascii")


def unpacked(text: str | None) -> pd.DataFrame | None:
    return None if text is None else pd.read_parquet(io.BytesIO(base64.b64decode(text)))

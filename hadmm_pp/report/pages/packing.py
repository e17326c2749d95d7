"""Numbers in a form that is compact inside a page. `static/data.js` reads it."""

import base64
import json
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Json = dict[str, Any]
_LARGEST = 2.0**45  # keeps every code exact in the browser's doubles


def listed(values: ArrayLike, digits: int) -> list[float | None]:
    """Rounded numbers as a JSON list, with null for those that are not finite."""
    rounded = np.round(np.asarray(values, float), digits) + 0.0
    cells = rounded.astype(object)
    cells[~np.isfinite(rounded)] = None
    return cells.tolist()


def packed(values: ArrayLike, digits: int) -> Json:
    """A matrix `[element, step]`, rounded to `digits` decimals, in about a byte a value.

    Each value is coded as its difference from the one before it, with the sign in the lowest bit.
    The codes' bytes are grouped by significance and deflated. `gaps` marks what is not finite.
    """
    matrix = np.atleast_2d(np.asarray(values, float))
    scaled = np.rint(matrix.ravel() * 10.0**digits)
    gaps = ~(np.abs(scaled) < _LARGEST)
    scaled[gaps] = 0
    change = np.diff(scaled, prepend=0).astype(np.int64)
    codes = ((change << 1) ^ (change >> 63)).astype("<i8", copy=False)
    width = (int(codes.max(initial=0)).bit_length() + 7) // 8
    planes = codes.view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes()
    deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return {
        "packed": base64.b64encode(deflate.compress(planes) + deflate.flush()).decode(),
        "shape": matrix.shape,
        "digits": digits,
        "gaps": packed(gaps, 0) if gaps.any() else None,
    }


def deflated(data: Json) -> str:
    """All of a page's data as one text, which is less than half as long."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(text.encode())).decode()

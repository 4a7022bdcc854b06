"""Arrays as text for the page. ``_page/data.js`` undoes it."""

import base64
import zlib
from typing import Any

import numpy as np

#: A byte b stands for ``low + (high - low) * (b / 255) ** POWER``, so small values keep more of their digits.
POWER = 1.5


def packed(array: np.ndarray) -> str:
    # Maps and counts repeat only in runs, and looking for nothing else is quicker and packs them closer.
    strategy = zlib.Z_RLE if array.dtype == np.uint8 else zlib.Z_DEFAULT_STRATEGY
    packer = zlib.compressobj(4, strategy=strategy)
    return base64.b64encode(packer.compress(np.ascontiguousarray(array).tobytes()) + packer.flush()).decode("ascii")


def quantised(
    rows: np.ndarray, shown: np.ndarray | None = None, power: float = POWER, are_alike: bool = False
) -> dict[str, Any]:
    """Rows of values in 8 bits, each with a scale of its own, which covers the units ``shown``."""
    rows = np.nan_to_num(np.atleast_2d(rows).astype(np.float64), posinf=0, neginf=0)
    low, high = (end(rows if shown is None else rows[:, shown], axis=1, keepdims=True) for end in (np.min, np.max))
    levels = 255 * np.clip((rows - low) / np.where(high > low, high - low, 1), 0, 1) ** (1 / power)
    levels = np.rint(levels).astype(np.uint8)
    # Neighbours are alike, and so are a map and the ends of its interval. Their differences pack closer.
    if are_alike:
        levels[1:] -= levels[0]
    steps = np.diff(levels.ravel(), prepend=np.uint8(0))
    scales = [[*ends, power] for ends in np.hstack([low, high]).tolist()]
    return {"scales": scales, "bytes": packed(steps), "areAlike": are_alike}


def counted(rows: np.ndarray) -> dict[str, Any]:
    """Rows of counts, exactly, as one plane for each of their bytes. Fractional counts keep two decimals."""
    step = 1 if (rows % 1 == 0).all() else 0.01
    whole = np.rint(np.atleast_2d(rows) / step).astype("<u4")
    n_planes = max(1, -(-int(whole.max(initial=0)).bit_length() // 8))
    planes = np.array([(whole >> 8 * plane).astype(np.uint8) for plane in range(n_planes)])
    return {"planes": n_planes, "step": step, "bytes": packed(planes)}

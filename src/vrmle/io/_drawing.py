"""What every reader of regions gives."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

UNNAMED = "region"


@dataclass(frozen=True)
class Drawing:
    #: What messages call it.
    name: str
    #: A row for each shape, with its ``label`` and ``geometry``, or for each listed unit, with its ``label`` and
    #: ``id``. ``sample`` is missing unless the source states it.
    table: pd.DataFrame
    #: The unit of its coordinates and the obs column of its samples, if it states them.
    unit: str | None = None
    library_key: str | None = None
    is_file: bool = False
    #: For an element of a SpatialData, its transformations by coordinate system.
    transformations: Any = None

    @classmethod
    def of_shapes(cls, rows: list[tuple[Any, Any, Any]], **known: Any) -> "Drawing":
        table = pd.DataFrame(rows, columns=["label", "geometry", "sample"], dtype=object)
        table = table.assign(label=table["label"].map(str), sample=table["sample"].map(str, "ignore"))
        return cls("The drawing", table, **known)

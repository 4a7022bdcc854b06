"""Find the cells or barcodes of a list among the data's."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.log import warn
from vrmle._data.reading.fields import in_memory
from vrmle.io._drawing import Drawing


def listed_rows(drawing: Drawing, data: AnnData, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a list of cells or barcodes names, and their labels."""
    table = drawing.table.drop_duplicates(["id", "label"])
    obs = in_memory(data.obs)
    if table.empty:
        raise ValueError(f"{drawing.name} gives no cell a label. Export it again.")
    if (again := table["id"].duplicated()).any():
        raise ValueError(f"{drawing.name} gives {table['id'][again].iloc[0]!r} two labels. Keep one row for each.")
    sample = table["sample"].dropna()
    rows = layout.members[layout.sample_names.index(sample.iloc[0])] if len(sample) else np.arange(data.n_obs)
    spellings = _spellings(obs.iloc[rows], np.array(layout.sample_names, dtype=object)[layout.sample[rows]])
    ids = max(spellings, key=lambda each: each.isin(table["id"]).sum())
    place = pd.Index(table["id"]).get_indexer(ids)
    if not ids[place >= 0].is_unique:
        raise ValueError(f"The ids in {drawing.name} occur in several samples. Pass a dict of lists by sample.")
    n_found = int((place >= 0).sum())
    message = (
        f"Only {n_found:,} of the {len(table):,} ids in {drawing.name} are among the data's, such as {ids[0]!r}. It "
        "may be of another sample."
    )
    if not n_found:
        _check_size_of_squares(drawing, str(table["id"].iloc[0]), ids[0])
        raise ValueError(f"{message} A list of cells applies to the cells, before they are binned.")
    if n_found < len(table) / 2:
        warn(message)
    return rows[place >= 0], table["label"].to_numpy()[place[place >= 0]]


def _spellings(obs: pd.DataFrame, samples: np.ndarray) -> list[pd.Index]:
    """The ids as they are, and as they may have been before concatenation added a name to their end or start."""
    names = pd.Index(obs.index).astype(str)
    bare = [
        re.sub(rf"^{re.escape(own)}[-_:]|[-_:]{re.escape(own)}$", "", name)
        for name, own in zip(names, samples, strict=True)
    ]
    return [
        names,
        pd.Index(obs.get("cell_id", names)).astype(str),
        pd.Index(bare),
        names.str.replace(r"[-_][^-_]+$", "", regex=True),
    ]


def _check_size_of_squares(drawing: Drawing, listed: str, own: str) -> None:
    """Visium HD's barcodes state it."""
    sizes = [int(match[1]) for name in (listed, own) if (match := re.match(r"s_(\d+)um_", name))]
    if len(set(sizes)) == 2:
        raise ValueError(
            f"{drawing.name} lists squares of {sizes[0]} µm, and the data have squares of {sizes[1]} µm. Read "
            f"square_{sizes[0]:03}um, label that, and then bin it."
        )

"""Several runs as one ordinary AnnData. Its counts go to disk, so that only one run's are in memory at a time."""

import gc
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.log import logger, warn
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.fields import check_gene_names
from vrmle._data.reading.matrix import load_csr, pick_matrix
from vrmle._data.reading.units import about_the_unit, library_of, read_unit
from vrmle.io._stored import holding


@contextmanager
def joined(runs: Iterable[tuple[str, AnnData]], library_key: str, scratch: Path | None) -> Iterator[AnnData]:
    """The genes that all ``runs`` have, with each run's name in ``obs[library_key]``. ``scratch`` is a folder."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder, h5py.File(Path(folder) / "counts.h5", "w") as file:
        parts: dict[str, AnnData] = {}
        for name, cells in runs:
            ad.io.write_elem(file, str(len(parts)), load_csr(pick_matrix(cells, None)))
            parts[name] = holding(cells, None)
            del cells
            gc.collect()  # an AnnData refers to itself, so its counts would otherwise linger
        cells = _without_counts(parts, library_key)
        stored = [ad.io.sparse_dataset(file[str(number)]) for number in range(len(parts))]
        dtype = np.result_type(*(each.dtype for each in stored))
        for each, part in zip(stored, parts.values(), strict=True):
            counts = sparse.csr_matrix(each[:][:, part.var_names.get_indexer(cells.var_names)], dtype=dtype)
            counts.sort_indices()
            if "X" in file:
                ad.io.sparse_dataset(file["X"]).append(counts)
            else:
                ad.io.write_elem(file, "X", counts, dataset_kwargs={"indptr_dtype": np.int64})
        yield holding(cells, ad.io.sparse_dataset(file["X"]))


def _without_counts(parts: dict[str, AnnData], library_key: str) -> AnnData:
    for name, part in parts.items():
        check_gene_names(part.var_names)
        if "cell_id" not in part.obs:
            part.obs["cell_id"] = part.obs_names
        part.obs_names = f"{name}_" + part.obs_names
        part.obsm.pop(keys.IDENTITY, None)
    pairwise = all(keys.GRAPH in part.obsp for part in parts.values())
    with warnings.catch_warnings(action="ignore"):
        cells = ad.concat(parts, label=library_key, merge="same", pairwise=pairwise)
    if not cells.n_vars:
        raise ValueError("The runs have no gene in common. Check that they name their genes in the same way.")
    if dropped := max(part.n_vars for part in parts.values()) - cells.n_vars:
        warn(
            f"The runs' panels differ. Keeping the {cells.n_vars:,} genes that all have, and leaving out {dropped:,} "
            "or more."
        )
    if lacking := {name for part in parts.values() for name in part.obs} - set(cells.obs):
        logger.info(f"Leaving out the columns {sorted(lacking)}, which some runs lack.")
    cells.obs = entries.portable(cells.obs)
    for key in [key for key in cells.obsm if isinstance(cells.obsm[key], pd.DataFrame)]:
        cells.obsm[key] = pd.concat([part.obsm[key] for part in parts.values()]).fillna(0)  # a run may lack a type

    cells.uns["spatial"] = {keys.safe_key(name): dict(library_of(part, name, 1)) for name, part in parts.items()}
    units = {read_unit(part) for part in parts.values()}
    if len(units) > 1:
        warn(f"The runs' coordinates are in different units, or unknown ones: {sorted(map(str, units))}. Convert them.")
    elif None not in units:
        cells.uns |= about_the_unit(next(iter(parts.values())))
    return cells

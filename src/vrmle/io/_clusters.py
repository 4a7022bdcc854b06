"""The clusters that 10x's pipelines leave in a run's analysis folder."""

import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from vrmle._core.log import warn
from vrmle.io._text import Header, read_table


def read_clusters(folder: Path | None, obs: pd.DataFrame) -> dict[str, pd.Categorical]:
    """New columns for ``obs``, such as ``graphclust`` and ``kmeans_5_clusters``. Empty cells have no cluster."""
    found = {}
    header = Header({"barcode": "barcode|cell_id", "cluster": "cluster"}, ["barcode", "cluster"])
    try:
        for name, content in _tables(folder) if folder else ():
            table = read_table(content, header, text=header.needed).set_index("barcode")["cluster"]
            name = name.removeprefix("gene_expression_")
            labels = table.reindex(obs.index)
            if name not in obs and labels.notna().any():
                order = sorted(labels.dropna().unique(), key=lambda label: (len(label), label))
                found[name] = pd.Categorical(labels, pd.Index(order, dtype=object))
    except (OSError, EOFError, ValueError, IndexError, tarfile.TarError, zlib.error) as error:
        warn(f"Leaving out clusters in {folder} that cannot be read ({error}). Copy them again.")
    return found


def _tables(folder: Path) -> Iterator[tuple[str, bytes]]:
    if folder.is_dir():
        for path in sorted(folder.glob("clustering/*/clusters.csv")):
            yield path.parent.name, path.read_bytes()
    else:
        with tarfile.open(folder) as archive:
            for member in archive:
                if Path(member.name).match("clustering/*/clusters.csv") and (stream := archive.extractfile(member)):
                    yield Path(member.name).parent.name, stream.read()

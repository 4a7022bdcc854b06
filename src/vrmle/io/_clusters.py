"""The clusters that 10x's pipelines leave in a run's analysis folder."""

import io
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from vrmle._core.log import warn


def read_clusters(folder: Path, obs: pd.DataFrame) -> dict[str, pd.Categorical]:
    """New columns for ``obs``, such as ``graphclust`` and ``kmeans_5_clusters``. Empty cells have no cluster."""
    found = {}
    try:
        for name, content in _tables(folder):
            table = pd.read_csv(io.BytesIO(content), dtype=str, index_col=0).iloc[:, 0]
            name, labels = name.removeprefix("gene_expression_"), table.reindex(obs.index)
            if name not in obs and labels.notna().any():
                order = sorted(labels.dropna().unique(), key=lambda label: (len(label), label))
                found[name] = pd.Categorical(labels, pd.Index(order, dtype=object))
    except (OSError, EOFError, ValueError, IndexError, tarfile.TarError, zlib.error) as error:
        warn(f"Leaving out clusters in {folder} that cannot be read ({error}). Copy them again.")
    return found


def _tables(folder: Path) -> Iterator[tuple[str, bytes]]:
    if (folder / "analysis").is_dir():
        for path in sorted(folder.glob("analysis/clustering/*/clusters.csv")):
            yield path.parent.name, path.read_bytes()
    elif (folder / "analysis.tar.gz").is_file():
        with tarfile.open(folder / "analysis.tar.gz") as archive:
            for member in archive:
                if Path(member.name).match("clustering/*/clusters.csv") and (stream := archive.extractfile(member)):
                    yield Path(member.name).parent.name, stream.read()

"""The paper's data set."""

import os
import shutil
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from anndata import AnnData

from vrmle._core.log import logger
from vrmle.io import read_xenium

_PREFIX = "Xenium_FFPE_Human_Breast_Cancer_Rep1_"
_URL = "https://cf.10xgenomics.com/samples/xenium/1.0.1/Xenium_FFPE_Human_Breast_Cancer_Rep1/"
_SHA256 = {
    "cell_feature_matrix.h5": "681e1c1dfce0e517aa63a43dcdbe25df3de81498a3684f4168c9a8e166a48404",
    "cells.parquet": "aac8cc395143de2d7a73a951028686c9eb4c06b9a3b32677ff1413cd20f65bd3",
}


def xenium_breast(path: str | os.PathLike[str] | None = None, *, url: str | None = None) -> AnnData:
    """Download, once, and read Xenium FFPE Human Breast Cancer Rep1 (Janesick et al. 2023; 10x Genomics).

    It has 167,780 cells and 313 genes, in 16 MB. Both files are checked against their SHA-256.

    Parameters
    ----------
    path
        The folder to keep the files in. By default ``$VRMLE_DATA_DIR``, or else your user cache folder.
    url
        A mirror: the address or local path of a folder that holds the two files under 10x's names.

    Returns
    -------
    A new AnnData as from :func:`vrmle.io.read_xenium`. Writes the two files to ``path``.

    Examples
    --------
    >>> cells = vr.datasets.xenium_breast()
    >>> "EPCAM" in cells.var_names
    True
    """
    import pooch

    folder = Path(path or os.environ.get("VRMLE_DATA_DIR") or pooch.os_cache("vrmle")).expanduser()
    for name, digest in _SHA256.items():
        address = f"{(url or _URL).rstrip('/')}/{_PREFIX}{name}"
        if not (folder / (_PREFIX + name)).exists():
            logger.info(f"Downloading {address}")
        try:
            pooch.retrieve(address, f"sha256:{digest}", _PREFIX + name, folder, downloader=_downloader(address))
        except OSError as error:
            raise OSError(f"Cannot download {address} ({error}). Fetch it yourself and put it in {folder}.") from error
        except ValueError as error:
            raise ValueError(
                f"{address} does not have the expected SHA-256 hash, and was discarded. Try again, or use a mirror."
            ) from error
    return read_xenium(folder, prefix=_PREFIX)


def _downloader(address: str) -> Any:
    """pooch speaks network protocols only, so a mirror on disk is copied."""
    from urllib.request import url2pathname

    if "://" in address and not address.startswith("file:"):
        return None
    source = url2pathname(urlparse(address).path) if address.startswith("file:") else Path(address).expanduser()
    return lambda _, target, __: shutil.copyfile(source, target)

"""The table of platforms. To add one, write its module and give it a row here and in docs/inputs.md."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from anndata import AnnData

from vrmle.io._asked import Asked
from vrmle.io._files import Platform
from vrmle.io._flat_files import COSMX, MERSCOPE, read_cosmx, read_merscope
from vrmle.io._plain import CURIO, PLAIN, read_curio, read_plain
from vrmle.io._slide_seq import SLIDE_SEQ, read_slide_seq
from vrmle.io._stereo import STEREO_SEQ, read_stereo_seq
from vrmle.io._visium import SEGMENTED, VISIUM, read_segmented, read_visium
from vrmle.io._xenium import XENIUM, read_run


@dataclass(frozen=True)
class Reader:
    platform: Platform
    read: Callable[[Path, Asked], AnnData]
    #: Whether its coordinates are always in µm, so that there is no unit to choose.
    is_in_microns: bool = False


READERS = {
    reader.platform.name: reader
    for reader in (
        Reader(XENIUM, lambda folder, asked: read_run(folder, asked.prefix, asked.image is True), is_in_microns=True),
        Reader(VISIUM, read_visium),
        Reader(SEGMENTED, read_segmented),
        Reader(MERSCOPE, lambda folder, asked: read_merscope(folder, asked.prefix), is_in_microns=True),
        Reader(COSMX, read_cosmx),
        Reader(STEREO_SEQ, read_stereo_seq),
        Reader(SLIDE_SEQ, read_slide_seq),
        Reader(CURIO, read_curio),
        Reader(PLAIN, read_plain),
    )
}
ACCEPTED = (
    f"Pass the unzipped folder of a run ({', '.join(name for name in READERS if name != PLAIN.name)}), a folder with "
    "counts.mtx and coordinates.csv, or an .h5ad, .zarr, .gem or .gef."
)

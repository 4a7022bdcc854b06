"""What the user has said about a run, and what is assumed where its files are silent."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from anndata import AnnData

from vrmle._core.log import logger, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle.io._images import Wanted


@dataclass(frozen=True)
class Asked:
    prefix: str | None = None
    image: Wanted = True
    #: The µm in a unit of the files' coordinates.
    scale: float | None = None
    #: For counts that come as molecules, in µm.
    bin_size: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None and not (isinstance(self.scale, Real) and 0 < self.scale < np.inf):
            raise ValueError(f"{option('unit_size', self.scale)} is not allowed. Pass the µm in a unit of the file.")

    def scale_or(self, usual: float, unit: str, reason: str, is_doubtful: bool = False) -> float:
        """The user's, or else the ``usual`` one, which is then announced."""
        if self.scale is not None:
            return float(self.scale)
        say = warn if is_doubtful else logger.info
        say(f"Taking {unit} as {usual:.5g} µm, {reason}. If it is another length, pass that as {option('unit_size')}.")
        return usual

    def recorded_in(self, data: AnnData) -> AnnData:
        """A size from an earlier reading goes: a stored AnnData is in µm already, and would refuse it."""
        data.uns.pop(keys.UNIT_SIZE, None)
        if self.scale is not None:
            data.uns[keys.UNIT_SIZE] = float(self.scale)
        return data

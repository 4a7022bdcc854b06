"""Where each step's result is kept in an AnnData. docs/storage.md lists them for users."""

from dataclasses import dataclass

from vrmle._data import keys


@dataclass(frozen=True)
class Slot:
    #: The function in ``tl``, and what follows ``key_added`` in the name of its entry in uns.
    verb: str
    suffix: str
    #: The part of the entry without which it is no result.
    table: str = "results"
    #: The columns of that table that are copied to var.
    in_var: tuple[str, ...] = ()
    #: Whether it also writes to obsm, under the name of its entry.
    in_obsm: bool = False
    #: The maps that a gene may have in obs or in the layers, and the part of the entry that lists such genes.
    maps: tuple[str, ...] = ()
    mapped_genes: str = "results"
    #: Whether a gene's result is its own alone, so that a later run can add further genes.
    is_gene_by_gene: bool = False

    def key(self, key: str) -> str:
        return keys.prefixed(key, self.suffix) if self.suffix else key


SCREEN = Slot("screen", "", in_var=keys.VAR_COLUMNS, maps=keys.COMPONENTS, mapped_genes="beta", is_gene_by_gene=True)
SMOOTH = Slot("smooth", "smooth", maps=tuple(keys.SMOOTH_PARTS.values()), is_gene_by_gene=True)
PROGRAMS = Slot("programs", "programs", table="genes", in_var=("program",), in_obsm=True)
WITHIN = Slot("screen_within", "within")
CONDITIONS = Slot("compare_conditions", "conditions")
REGIONS = Slot("compare_regions", "regions")
GRADIENT = Slot("gradient", "gradient")
CALIBRATION = Slot("calibration", "calibration", table="rates")
CROSS_VALIDATION = Slot("cross_validate", "cross_validation", table="splits")

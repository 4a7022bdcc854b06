"""Tell genes from the control probes, antibodies and other features that share their matrix."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._data.keeping import entries
from vrmle._data.reading.fields import check_gene_names, in_memory, names_of_genes

_TYPE_COLUMN = re.compile(r"feature[_. ]?types?|code[_. ]?class|modality", re.I)
_GENE_TYPE = re.compile(r"gene([_ ]expression)?|gex|m?rna|endogenous|housekeeping", re.I)
_OTHER_TYPE = re.compile(r"antibody|protein(?![_ ]coding)|adt|control|negative|blank|codeword|false|capture|peak", re.I)
#: The controls of Xenium, MERSCOPE and CosMx, and antibodies as Cell Ranger names them.
_CONTROL_NAME = re.compile(
    r"(NegControl(Probe|Codeword)|(Unassigned|Deprecated)Codeword|Intergenic[_-]Region|antisense)[_-]"
    r"|blank[_.-]?\d|NegPrb|Negative[_.-]?\d|(SystemControl|FalseCode)|.*[_-]TotalSeq",
    re.I,
)
#: With the nuclear copies of MT-RNR2, whose reads are mostly its own.
_MITOCHONDRIAL = re.compile(r"mt[-_.:]|MTRNR2L", re.I)
_SYMBOL_COLUMN = re.compile(r"(gene|feature)?[_. ]?(symbol|name)s?", re.I)


@dataclass(frozen=True)
class Kind:
    """What the columns of a matrix are, in the words of plots, messages and the report."""

    noun: str
    #: What a share is a share of.
    whole: str


GENE = Kind("gene", "transcripts")
CELL_TYPE = Kind("cell type", "cells")
GENE_SET = Kind("gene set", "transcripts")


def kind_of(adata: AnnData) -> Kind:
    noun = entries.read_setup(adata).get("features")
    return next((kind for kind in (CELL_TYPE, GENE_SET) if kind.noun == noun), GENE)


def is_control(name: str) -> bool:
    return _CONTROL_NAME.match(name) is not None


def is_mitochondrial(adata: AnnData) -> np.ndarray:
    """A mask of the genes that are so by their name, by their symbol in var, or by scanpy's usual column."""
    var = in_memory(adata.var)
    spellings = [var.index, *(var[name] for name in var if _SYMBOL_COLUMN.fullmatch(str(name)))]
    mask = np.any([[bool(_MITOCHONDRIAL.match(str(name))) for name in names.tolist()] for names in spellings], axis=0)
    if "mt" in var and var["mt"].dtype == bool:
        mask = mask | var["mt"].to_numpy()
    return np.asarray(mask, dtype=bool)


def is_gene(adata: AnnData) -> np.ndarray:
    """A mask of the features that count towards library size. With no genes at all, the rest are the panel."""
    if kind_of(adata) is not GENE:
        return np.ones(adata.n_vars, dtype=bool)
    mask = np.array([not is_control(str(name)) for name in adata.var_names.tolist()], dtype=bool)
    for name in adata.var.columns:
        if _TYPE_COLUMN.fullmatch(str(name)):
            types = in_memory(adata.var)[name].astype(object).map(str)
            others = [kind for kind in types.unique() if _OTHER_TYPE.search(kind) and not _GENE_TYPE.fullmatch(kind)]
            mask &= ~types.isin(others).to_numpy()
    return mask if mask.any() else ~mask


def genes_alone(adata: AnnData, matrix: sparse.csr_matrix) -> tuple[pd.Index, sparse.csr_matrix]:
    """The names and the columns of the features that are genes."""
    check_gene_names(adata.var_names)
    mask = is_gene(adata)
    columns = matrix if mask.all() else matrix[:, mask].sorted_indices()
    return names_of_genes(adata, mask), columns

"""What people use today, each from raw cells in memory to one statistic a gene."""

import logging
import warnings

import anndata as ad
import numpy as np
import scanpy as sc
import scbsp
import sonic
import squidpy as sq
from flashs import FlashS
from scipy import sparse

sc.settings.verbosity = 0
logging.getLogger("spatialdata._logging").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", "Some cells have zero counts")


def log_normalised(cells: ad.AnnData) -> ad.AnnData:
    logged = cells.copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    return logged


def squidpy_moran(units: ad.AnnData) -> np.ndarray:
    """Analytic Moran's I, on six nearest neighbours unless the units bring a graph."""
    logged = log_normalised(units)
    if "spatial_connectivities" not in logged.obsp:
        sq.gr.spatial_neighbors_knn(logged, n_neighs=6)
    return sq.gr.spatial_autocorr(logged, mode="moran", copy=True)["I"].loc[units.var_names].to_numpy()


def scbsp_pvalues(cells: ad.AnnData) -> np.ndarray:
    return scbsp.granp(cells.obsm["spatial"], sparse.csr_matrix(cells.X))["p_values"].to_numpy()


def flashs_effects(cells: ad.AnnData) -> np.ndarray:
    return FlashS().fit_test(cells.obsm["spatial"], cells.X).effect_size


def sonic_pvalues(units: ad.AnnData) -> np.ndarray:
    detector = sonic.Detector(units, backend="nufft").setup_data(units)
    return detector.compute_qstat(show_progress=False)["P_value"].to_numpy()

"""Inputs that several test files make."""

import gzip
import io
import tarfile

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import shapely
import tifffile
import twins
from scipy import sparse
from scipy.io import mmwrite
from scipy.spatial import Delaunay

import vrmle as vr


def random_graph(rng, n, pieces=1, weighted=False):
    """Planar pieces, with their units mixed."""
    blocks = []
    for size in map(len, np.array_split(np.arange(n), pieces)):
        indptr, indices = Delaunay(rng.random((size, 2))).vertex_neighbor_vertices
        values = rng.uniform(0.3, 3, len(indices)) if weighted else np.ones(len(indices))
        upper = sparse.triu(sparse.csr_matrix((values, indices, indptr), (size, size)))
        blocks.append(upper + upper.T)
    order = rng.permutation(n)
    return sparse.csr_matrix(sparse.block_diag(blocks))[order][:, order]


def random_problem(seed, n=90, pieces=1, weighted=False, noise=0.3):
    """y, X and the adjacency of a draw from the model."""
    rng = np.random.default_rng(seed)
    adjacency = random_graph(rng, n, pieces, weighted)
    X = np.column_stack([np.ones(n), rng.normal(size=n), rng.uniform(100, 900, n)])
    values, vectors = np.linalg.eigh(twins.pseudo_inverse(adjacency))
    u = vectors @ (np.sqrt(np.maximum(values, 0)) * rng.normal(0, 2.5, n))
    return X @ [1, 0.5, 0.002] + u + rng.normal(0, np.sqrt(noise), n), X, adjacency


def cell_table(cells, ids=None):
    x, y = cells.obsm["spatial"].T
    ids = [f"cell{i}-1" for i in range(cells.n_obs)] if ids is None else ids
    totals = np.asarray(cells.X.sum(axis=1)).ravel()
    return pd.DataFrame({"cell_id": ids, "x_centroid": x, "y_centroid": y, "transcript_counts": totals})


def write_run(folder, cells, *, prefix="", matrix="h5", table="parquet", ids=None, types=None, dtype=np.int32):
    """``cells`` as the files of a Xenium run. Returns the cell table."""
    folder.mkdir(parents=True, exist_ok=True)
    rows, counts, names = cell_table(cells, ids), sparse.csr_matrix(cells.X), list(cells.var_names)
    barcodes = [i.decode() if isinstance(i, bytes) else str(i) for i in rows["cell_id"]]
    types = types or ["Gene Expression"] * cells.n_vars
    stem = folder / f"{prefix}cell_feature_matrix"
    if matrix == "h5":
        with h5py.File(f"{stem}.h5", "w") as file:
            for name in ("data", "indices", "indptr"):
                file[f"matrix/{name}"] = getattr(counts, name).astype(dtype)
            file["matrix/shape"], file["matrix/barcodes"] = counts.shape[::-1], np.array(barcodes, dtype="S")
            for name, values in {"id": names, "name": names, "feature_type": types}.items():
                file[f"matrix/features/{name}"] = np.array(values, dtype="S")
    else:
        mtx = io.BytesIO()
        mmwrite(mtx, counts.T)
        features = "".join(f"{name}\t{name}\t{kind}\n" for name, kind in zip(names, types, strict=True))
        parts = {"matrix.mtx": mtx.getvalue(), "barcodes.tsv": "\n".join(barcodes).encode()}
        parts["features.tsv"] = features.encode()
        inner = folder / ".packing" if matrix == "tar" else stem
        inner.mkdir()
        for name, content in parts.items():
            (inner / f"{name}.gz").write_bytes(gzip.compress(content))
        if matrix == "tar":
            with tarfile.open(f"{stem}.tar.gz", "w:gz") as archive:
                archive.add(inner, "cell_feature_matrix")
    path = folder / f"{prefix}cells.{table}"
    content = rows.to_parquet() if "parquet" in table else rows.to_csv(index=False).encode()
    path.write_bytes(gzip.compress(content) if table.endswith(".gz") else content)
    return rows


def with_genes(adata, **columns):
    """A copy with further genes."""
    counts = sparse.hstack([adata.X, sparse.csr_matrix(np.column_stack(list(columns.values())))], format="csr")
    var = pd.DataFrame(index=pd.Index([*adata.var_names, *columns], dtype=object))
    return ad.AnnData(counts, adata.obs.copy(), var, obsm=dict(adata.obsm), uns=dict(adata.uns))


def screen_cells(cells, bin_size=40, *, binning=None, **options):
    bins = vr.pp.bin_cells(cells, bin_size, **(binning or {}))
    vr.tl.screen(bins, **options)
    return vr.get.results(bins).sort_index()


def assert_same_results(a, b, tolerance=1e-9):
    a, b = (table.sort_index().astype({"status": str}) for table in (a, b))
    pd.testing.assert_frame_equal(a, b, rtol=tolerance, atol=tolerance, check_index_type=False)


def snapshot(adata):
    """Everything that a step could write, in a form that compares by value."""

    def frozen(value):
        if isinstance(value, pd.DataFrame):
            return value.to_csv()
        if hasattr(value, "keys") and not sparse.issparse(value):
            return {key: frozen(value[key]) for key in value}
        return str(np.asarray(value.toarray() if sparse.issparse(value) else value).tolist())

    return {name: frozen(getattr(adata, name)) for name in ("X", "obs", "var", "obsm", "obsp", "layers", "uns")}


def patchy(n=2500, n_genes=120, seed=0, xy=None, n_spatial=0, depth=300):
    """Simulated: depth varies over the tissue, and only the first ``n_spatial`` genes have a pattern of their own."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 700, (n, 2)) if xy is None else xy
    u, v = ((xy - xy.min(axis=0)) / np.ptp(xy, axis=0)).T
    size = depth * np.exp(0.7 * np.cos(6 * u + 3 * seed) * np.sin(6 * v + seed) + 0.2 * rng.normal(size=len(xy)))
    mean = size[:, None] * rng.dirichlet(np.full(n_genes, 2))
    mean[:, :n_spatial] *= np.exp(np.cos(10 * u) * np.cos(8 * v))[:, None]
    obs = pd.DataFrame(index=pd.Index([f"{seed}x{i}" for i in range(len(xy))], dtype=object))
    var = pd.DataFrame(index=pd.Index([f"g{j}" for j in range(n_genes)], dtype=object))
    return ad.AnnData(sparse.csr_matrix(rng.poisson(mean).astype(np.float32)), obs, var, obsm={"spatial": xy})


def spots(side=20, **options):
    return patchy(xy=100.0 * np.argwhere(np.ones((side, side))), **options)


def totals(adata):
    return np.asarray(adata.X.sum(axis=1), dtype=float).ravel()


def log_normalised(adata, target=None):
    scale = (target or np.median(totals(adata))) / totals(adata)
    return sparse.csr_matrix(sparse.diags(scale) @ adata.X).log1p()


def screened_table(units, **options):
    vr.tl.screen(units, **options)
    return vr.get.results(units, key=options.get("key_added", "vrmle")).loc[units.var_names]


def n_called(units, **options):
    return int((screened_table(units, **options)["pval_adj"] < 0.05).sum())


#: In µm. The simulated images are marked there.
NEST = shapely.box(40, 60, 120, 100)
#: From an H&E's pixels to those of the run: a quarter turn, mirrored, and 1.5 times as coarse.
ALIGNMENT = np.array([[0, -1.5, 1500], [-1.5, 0, 1200], [0, 0, 1]])


def write_pyramid(path, pixels, **options):
    path.parent.mkdir(exist_ok=True)
    options |= {"tile": (256, 256), "compression": "zlib"}
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(pixels, subifds=1, **options)
        file.write(pixels[::2, ::2], subfiletype=1, **options)


def imaged_run(folder, dapi="morphology_focus/ch0000_dapi.ome.tif", with_stain=False):
    """A simulated Xenium run of 300 × 240 µm, whose images show the NEST."""

    def is_in_nest(shape, matrix):
        y, x = np.indices(shape) + 0.5
        return shapely.intersects_xy(NEST, *(0.2125 * np.tensordot(matrix, [x, y, np.ones(shape)], 1))[:2])

    cells = patchy(xy=np.random.default_rng(0).uniform(0, [300, 240], (1500, 2)), n_genes=12, n_spatial=4)
    cells.obs_names = list(map(str, range(1, cells.n_obs + 1)))
    cells.obs["cell_area"] = 50.0
    write_run(folder, cells)
    write_pyramid(folder / dapi, (100 + 3000 * is_in_nest((1131, 1413), np.eye(3))).astype(np.uint16))
    if with_stain:
        colours = np.array([[250, 220, 235], [70, 20, 110]], np.uint8)
        write_pyramid(folder / "a_he_image.ome.tif", colours[1 * is_in_nest((1000, 800), ALIGNMENT)], photometric="rgb")
        np.savetxt(folder / "a_he_imagealignment.csv", ALIGNMENT, delimiter=",")
    return folder

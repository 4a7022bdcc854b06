"""Every platform, on genuine files where there are any."""

import shutil
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import zarr
from builders import cell_table, log_normalised, write_run
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import cKDTree

import vrmle as vr
from vrmle.cli import main

#: The shape that is read, and how to analyse it.
REAL = {
    "xenium_v1_mouse_brain": ((36602, 248), {"bin_size": 50}),
    "xenium_v4_ovary_tiny": ((632, 403), {}),
    "xenium_v1_rewritten_in_r": ((569, 27), {}),
    "xenium_v3_ileum_tiny": ((36, 5006), None),
    "breast_rep1_crop.h5ad": ((17136, 313), {}),
    "breast_rep1_tiles.h5ad": ((34451, 313), {}),
    "osmfish_cortex.h5ad": ((4839, 33), {}),
    "olfactory_bulb_spots.h5ad": ((262, 15928), None),
    "visium_mouse": ((2695, 100), None),
    "cosmx_breast": ((905, 1000), {}),
    "merscope_tiny": ((1058, 49), {"library_size": "transcript_count"}),
}


@pytest.mark.parametrize("name", REAL)
def test_real_data_reads_and_screens_without_a_warning(shared, name):
    shape, binning = REAL[name]
    cells = vr.io.read(shared / "data" / name)
    assert cells.shape == shape and cells.X.dtype.kind == "i"
    units = cells if binning is None else vr.pp.bin_cells(cells, **binning)
    vr.tl.screen(units)
    assert vr.get.results(units)["pval"].notna().any()


def test_a_run_that_was_cut_down_to_some_genes_says_so(shared):
    with pytest.warns(UserWarning, match="hold only .* of obs.'transcript_count"):
        vr.pp.bin_cells(vr.io.read(shared / "data" / "merscope_tiny"))


def test_coordinates_are_global_and_in_microns(shared):
    visium, hd, cosmx = (
        vr.io.read(shared / "data" / name) for name in ("visium_mouse", "visium_hd_layout", "cosmx_breast")
    )
    assert {data.uns["spatial_unit"] for data in (visium, hd, cosmx)} == {"µm"}
    xy = visium.obsm["spatial"]
    assert np.median(cKDTree(xy).query(xy, 2)[0][:, 1]) == pytest.approx(100, rel=0.01)
    steps = np.hypot(*np.diff(hd.obs[["array_row", "array_col"]].to_numpy(float), axis=0).T)
    assert_allclose(np.hypot(*np.diff(hd.obsm["spatial"], axis=0).T), 2 * steps, rtol=1e-3)
    assert_allclose(cosmx["1_16"].obsm["spatial"][0], 0.12028 * np.array([155313.637690226, 22279.6200853984]))


def test_squidpy_reads_the_same_and_its_objects_are_converted(shared, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        import squidpy as sq

        theirs = sq.read.visium(shared / "data" / "visium_mouse", library_id="slide")
    theirs.write_h5ad(tmp_path / "theirs.h5ad")
    ours, again = vr.io.read(shared / "data" / "visium_mouse"), vr.io.read(tmp_path / "theirs.h5ad")
    assert (ours.X != theirs.X).nnz == 0
    assert_allclose(again.obsm["spatial"], ours.obsm["spatial"], rtol=1e-2)
    scales = [
        next(iter(data.uns["spatial"].values()))["scalefactors"]["tissue_hires_scalef"] for data in (ours, theirs)
    ]
    assert_allclose(ours.obsm["spatial"] * scales[0], theirs.obsm["spatial"] * scales[1])  # on the same pixel


@pytest.mark.parametrize("numbered", [True, False])
def test_the_zarr_matrix(cells, tmp_path, numbered):
    cells = cells[:3].copy()
    prefixes = [1, 2, 0x10FF00AB]
    cell_table(cells, prefixes if numbered else ["aaaaaaab-1", "aaaaaaac-1", "bappaakl-1"]).to_csv(
        tmp_path / "cells.csv"
    )
    by_feature = sparse.vstack([cells.X.T, cells.X.T[:2]], format="csr")
    names = [*cells.var_names, "NegControlProbe_1", "Total transcripts"]
    types = ["gene"] * 40 + ["negative_control_probe", "aggregate_gene"]
    with zarr.storage.ZipStore(tmp_path / "cell_feature_matrix.zarr.zip", mode="w") as store:
        attributes = {"feature_keys": names, "feature_ids": names, "feature_types": types}
        group = zarr.create_group(store, path="cell_features", zarr_format=2, attributes=attributes)
        for name in ("data", "indices", "indptr"):
            group.create_array(name, data=getattr(by_feature, name).astype(np.uint32))
        group.create_array("cell_id", data=np.column_stack([prefixes, [1] * 3]).astype(np.uint32))
    read = vr.io.read(tmp_path)
    assert (read.X != cells.X).nnz == 0 and np.allclose(read.obsm["spatial"], cells.obsm["spatial"])


@pytest.mark.parametrize("packed", [False, True])
def test_a_runs_own_clusters_and_the_folder_above_it(cells, tmp_path, packed):
    run = tmp_path / "study" / "output-Region_1"
    ids = write_run(run, cells)["cell_id"]
    (folder := run / "analysis" / "clustering" / "gene_expression_graphclust").mkdir(parents=True)
    pd.DataFrame({"Barcode": ids, "Cluster": ids.index % 12 + 1})[2:].to_csv(folder / "clusters.csv", index=False)
    if packed:
        shutil.make_archive(run / "analysis", "gztar", run, "analysis")
        shutil.rmtree(run / "analysis")
    labels = vr.io.read(tmp_path / "study").obs["graphclust"]
    assert labels[:2].isna().all() and labels.iloc[2] == "3" and list(labels.cat.categories)[-2:] == ["11", "12"]
    write_run(tmp_path / "study" / "output-Region_2", cells)
    with pytest.raises(ValueError, match=r"2 runs.*Region_1.*Region_2"):
        vr.io.read(tmp_path / "study")


def test_barcodes_below_a_header(cells, tmp_path):
    ids = write_run(tmp_path, cells, matrix="mex")["cell_id"]
    (tmp_path / "cell_feature_matrix" / "barcodes.tsv.gz").write_text("\n".join(["x", *ids]))
    assert list(vr.io.read(tmp_path).obs_names) == list(ids)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("place", ["X", "layer", "raw"])
def test_stored_counts_are_found(cells, tmp_path, suffix, place):
    cells.var_names = [*cells.var_names[:-1], "Blank-1"]
    stored, path = cells.copy(), tmp_path / f"cells{suffix}"
    if place != "X":
        stored.raw, stored.X = (cells if place == "raw" else None), log_normalised(cells)
        stored.layers.update({"counts": cells.X} if place == "layer" else {})
    (stored.write_h5ad if suffix == ".h5ad" else stored.write_zarr)(path)
    assert (cells.X[:, :-1] != vr.io.read(path).X).nnz == 0
    assert main(["screen", str(path), "-o", str(tmp_path / "out"), "--top", "0"]) == 0
    assert ad.read_h5ad(tmp_path / "out" / "bins.h5ad").X.sum() == cells.X[:, :-1].sum()


def test_what_cannot_be_read_is_described(shared, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match=r"no run in .* holds \['notes.txt'\]"):
        vr.io.read(tmp_path)
    with pytest.raises(ValueError, match="belongs to a MERSCOPE run"):
        vr.io.read(shared / "data" / "merscope_tiny" / "cell_by_gene.csv")
    with pytest.raises(FileNotFoundError, match="count matrix is missing"):
        vr.io.read(shared / "data" / "xenium_v3_no_matrix")
    shutil.copy(shared / "data" / "cosmx_breast" / "DBKero_metadata_file.csv", tmp_path)
    with pytest.raises(FileNotFoundError, match="looks like CosMx output, but has no exprMat"):
        vr.io.read(tmp_path)


@pytest.mark.parametrize("name", ["visium_mouse", "merscope_tiny", "cosmx_breast"])
def test_the_command_takes_other_platforms(shared, tmp_path, capsys, name):
    assert main(["screen", str(shared / "data" / name), "-o", str(tmp_path), "--top", "0"]) == 0
    assert ("Warning" in capsys.readouterr().out) == (name == "merscope_tiny")  # it lacks half of its panel
    assert (ad.read_h5ad(tmp_path / "bins.h5ad").n_obs == 2695) == (name == "visium_mouse")

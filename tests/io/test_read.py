"""Every platform, on genuine files where there are any."""

import json
import shutil
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import shapely
import zarr
from builders import cell_table, log_normalised, patchy, write_run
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


SAVED = {
    "comma and space": lambda table: table.to_csv(index=False).replace(",", ", ").encode(),
    "decimal commas": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode("utf-8-sig"),
    "utf-16 with tabs": lambda table: table.to_csv(index=False, sep="\t").encode("utf-16"),
    "title": lambda table: ("Région 1, slide 2\n\n" + table.to_csv(index=False)).encode("cp1252"),
    "blank rows": lambda table: (
        table.to_csv(index=False).replace("\n", "\r\n" + "," * (table.shape[1] - 1) + "\r\n").encode()
    ),
    "row numbers": lambda table: table.to_csv().encode(),
    "row numbers without a header": lambda table: table.set_axis(table.index + 1).to_csv(index_label=False).encode(),
    "letter case": lambda table: (
        table.rename(columns=lambda name: name if name[0] == "g" else name.upper()).to_csv(index=False).encode()
    ),
}


def write_tables(folder, cells, platform, saved=lambda table: table.to_csv(index=False).encode(), name="{}"):
    """``cells`` as a run's files, in µm."""
    (x, y), number, counts = (
        cells.obsm["spatial"].T,
        np.arange(cells.n_obs),
        cells.to_df().astype(int).reset_index(drop=True),
    )
    if platform == "MERSCOPE":
        ids = pd.DataFrame({"EntityID": 112824700230101249 + number})
        tables = {
            "cell_by_gene": ids.set_axis(["cell"], axis=1).join(counts),
            "cell_metadata": ids.assign(center_x=x, center_y=y),
        }
    elif platform == "CosMx":
        ids = pd.DataFrame({"fov": 1 + number % 2, "cell_ID": 1 + number // 2})
        places = ids.assign(CenterX_global_px=x / 0.12028, CenterY_global_px=y / 0.12028)
        tables = {"exprMat_file": ids.join(counts), "metadata_file": places}
    else:
        ids = write_run(folder / ".run", cells, ids=list(cells.obs_names))["cell_id"]
        (folder / ".run" / "cell_feature_matrix.h5").rename(folder / f"{name.format('filtered_feature_bc_matrix')}.h5")
        on_array = pd.DataFrame(
            {"barcode": ids, "in_tissue": 1, "array_row": number // 6, "array_col": 2 * (number % 6) + number // 6 % 2}
        )
        tables = {"tissue_positions": on_array.assign(pxl_row_in_fullres=2 * y, pxl_col_in_fullres=2 * x)}
    for stem, table in tables.items():
        (folder / f"{name.format(stem)}.csv").write_bytes(saved(table))


def on_array(seed=0):
    row, column = np.divmod(np.arange(36), 6)
    cells = patchy(xy=np.column_stack([100 * column + 50 * (row % 2), 50 * np.sqrt(3) * row]), n_genes=6, seed=seed)
    cells.obs_names = [f"S{number}-1" for number in range(36)]
    return cells


def assert_same(found, cells):
    assert list(found.var_names) == list(cells.var_names) and (found.X != cells.X).nnz == 0
    assert_allclose(found.obsm["spatial"], cells.obsm["spatial"], atol=1e-6)


@pytest.mark.parametrize("platform", ["MERSCOPE", "CosMx", "Visium"])
@pytest.mark.parametrize("form", SAVED)
def test_every_table_as_people_save_it(tmp_path, platform, form):
    write_tables(tmp_path, on_array(), platform, SAVED[form])
    assert_same(vr.io.read(tmp_path), on_array())


@pytest.mark.parametrize(
    ("platform", "name"),
    [("MERSCOPE", "GSM{}_{{}}"), ("MERSCOPE", "{{}}_GSM{}"), ("CosMx", "GSM{}_{{}}"), ("Visium", "GSM{}_{{}}")],
)
def test_every_platform_picks_a_sample_by_its_prefix(tmp_path, platform, name):
    (tmp_path / "my_cells.csv").write_text("cell,note\n1,dividing\n")
    write_tables(tmp_path, on_array(1), platform, name=name.format(1))
    assert_same(vr.io.read(tmp_path), on_array(1))
    write_tables(tmp_path, on_array(2), platform, name=name.format(2))
    assert_same(vr.io.read(tmp_path, prefix="GSM2"), on_array(2))
    with pytest.raises(ValueError, match="several samples"):
        vr.io.read(tmp_path)


@pytest.mark.parametrize("platform", ["MERSCOPE", "CosMx"])
def test_a_table_of_counts_that_was_cut_short(tmp_path, platform):
    write_tables(tmp_path, on_array(), platform)
    (path,) = (*tmp_path.glob("cell_by*"), *tmp_path.glob("exprMat*"))
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:20]))
    with pytest.warns(UserWarning, match=r"17 of the 36 cells.*cut short"):
        vr.io.read(tmp_path)
    path.write_text("".join(lines[:20])[:-8])
    with pytest.raises(ValueError, match="cut short"):
        vr.io.read(tmp_path)


def test_aggregated_capture_areas_are_samples(tmp_path):
    second = on_array(2)
    second.obs_names, second.obsm["spatial"] = second.obs_names.str.replace("-1", "-2"), 3 * second.obsm["spatial"]
    write_tables(tmp_path, ad.concat([on_array(1), second]), "Visium")
    (tmp_path / "aggregation.csv").write_text("library_id,molecule_h5\nA,a.h5\nB,b.h5\n")
    spots = vr.io.read(tmp_path)
    assert_same(spots[spots.obs["sample"] == "B"], on_array(2))


def test_segmented_cells_lie_at_the_centres_of_their_outlines(tmp_path):
    cells = on_array()
    write_run(tmp_path, cells, ids=[f"cellid_{number:09}-1" for number in range(36)])
    (tmp_path / "cell_feature_matrix.h5").rename(tmp_path / "filtered_feature_cell_matrix.h5")
    features = [
        {"geometry": shapely.Point(4 * centre).buffer(9).__geo_interface__, "properties": {"cell_id": number}}
        for number, centre in enumerate(cells.obsm["spatial"])
    ]
    (tmp_path / "cell_segmentations.geojson").write_text(json.dumps({"features": features[::-1]}))
    (tmp_path / "scalefactors_json.json").write_text('{"microns_per_pixel": 0.25}')
    assert_same(vr.io.read(tmp_path), cells)

import anndata as ad
import pandas as pd
import pytest

import vrmle as vr


@pytest.fixture
def cells():
    cells = vr.datasets.simulate_tissue(5000, 20, n_programs=2, rng=0)
    cells.obs_names = [
        f"{i:08x}".translate(str.maketrans("0123456789abcdef", "abcdefghijklmnop")) + "-1" for i in range(5000)
    ]
    return cells


def test_cells_get_their_leading_program(cells, tmp_path):
    bins = vr.pp.bin_cells(cells, 40)
    groups, genes = (pd.read_csv(path, index_col=0) for path in vr.export.xenium_explorer(bins, cells, tmp_path))
    vr.tl.to_cells(bins, cells)
    assert groups.index.name == "cell_id" and groups["group"].to_dict() == cells.obs["vrmle_program"].dropna().to_dict()
    assert (
        groups["color"].str.fullmatch("#[0-9A-F]{6}").all() and groups["color"].nunique() == groups["group"].nunique()
    )
    assert genes.index.name == "gene" and genes["group"].to_dict() == bins.var["vrmle_program"].dropna().to_dict()


def test_each_sample_gets_a_file_with_its_runs_own_ids(cells, tmp_path):
    both = ad.concat({"a/b": cells, "c": cells}, label="sample", index_unique="-")
    paths = vr.export.xenium_explorer(vr.pp.bin_cells(both, 40, library_key="sample"), both, tmp_path)
    assert [path.name for path in paths] == ["cell_groups_1_a_b.csv", "cell_groups_2_c.csv", "gene_groups.csv"]
    assert set(pd.read_csv(paths[1])["cell_id"]) <= set(cells.obs_names)


def test_a_data_file_is_never_overwritten_by_a_report(bins, tmp_path):
    with pytest.raises(ValueError, match="data file"):
        vr.export.report(bins, tmp_path / "bins.h5ad")

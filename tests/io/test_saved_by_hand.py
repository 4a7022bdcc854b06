"""Molecules, gene sets and sample sheets, as other programs and people save them."""

import numpy as np
import pandas as pd
import pytest
from builders import spots

import vrmle as vr
from vrmle.cli._sheet import read_sheet


@pytest.fixture
def molecules():
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.uniform(900, 1100, 3000).round(2)), rng.uniform(0, 200, 3000).round(2)
    return pd.DataFrame({"x": x, "y": y, "gene": pd.Categorical(rng.choice(["Actb", "Mbp"], 3000))})


@pytest.mark.parametrize("form", ["thousands", "parts", "points", "moved points"])
def test_molecules(molecules, tmp_path, form):
    source = tmp_path / "molecules"
    if form == "thousands":
        molecules.assign(x=molecules["x"].map("{:,.2f}".format)).to_csv(source, index=False)
    elif form == "parts":
        source.mkdir()
        for number in range(3):
            molecules[number::3].to_parquet(source / f"part.{number}.parquet")
    else:
        from spatialdata import SpatialData
        from spatialdata.models import PointsModel, ShapesModel, TableModel
        from spatialdata.transformations import Scale

        factor = 4 if form == "moved points" else 1
        table = molecules.assign(x=factor * molecules["x"], y=factor * molecules["y"]).rename(columns={"gene": "mine"})
        circles = ShapesModel.parse(
            np.zeros((1, 2)), geometry=0, radius=1, transformations={"global": Scale([factor] * 2, ("x", "y"))}
        )
        cells = spots()[:1].copy()
        cells.obs["region"], cells.obs["cell"] = pd.Categorical(["circles"]), 0
        source = SpatialData(
            points={"spots": PointsModel.parse(table, feature_key="mine")},
            shapes={"circles": circles},
            tables={"table": TableModel.parse(cells, region="circles", region_key="region", instance_key="cell")},
        )
    found, expected = vr.pp.bin_transcripts(source, 20), vr.pp.bin_transcripts(molecules, 20)
    assert found.to_df().equals(expected.to_df()) and np.array_equal(found.obsm["spatial"], expected.obsm["spatial"])


def test_a_bin_size_in_millimetres(molecules):
    with pytest.warns(UserWarning, match="bin_size=0.025 most molecules have a bin of their own"):
        vr.pp.bin_transcripts(molecules, 0.025)


@pytest.mark.filterwarnings("ignore:The second field")
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "source,target\na,g1\n,g2\n,g3\n,NA\nb,g4\n,g5\n,g6\n"),
        ("a.gmt", "a\tg1\tg2\tg3\nb\tg4\tg5\tg6\n"),
        ("a.gmt", 'a\t"cut short\tg1\tg2\tg3\nb\tna\tg4\tg5\tg6\n'),
        ("a.txt", "a\tna\tg1\tg2\tg3\nb\tna\tg4\tg5\tg6\n"),
    ],
    ids=["merged cells", "no descriptions", "open quote", "as text"],
)
def test_gene_sets(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert vr.pp.gene_sets(spots(), tmp_path / name).var["n_genes"].to_dict() == {"a": 3, "b": 3}


def test_na_in_a_sheet_is_no_value(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
    (sheet := tmp_path / "sheet.csv").write_text("path,sample,age,condition\na,NA,31,x\nb,b,NA,x\n")
    table = read_sheet(sheet)
    assert list(table["sample"]) == ["NA", "b"] and list(table["age"].isna()) == [False, True]

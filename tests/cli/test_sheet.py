"""Sample sheets, and the study that the command makes of one."""

import weakref

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import write_run

import vrmle as vr
from vrmle.cli import _load, main
from vrmle.cli._sheet import read_sheet

PLAIN = "path,sample,subject,condition\nruns/a,007,Zoë,NA\nruns/b,s 2,m2,treated\n"
SAVED = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "code page with semicolons": ("sep=;\r\n" + PLAIN.replace(",", ";").replace("\n", ";;\r\n")).encode("cp1252"),
    "title and blank rows": ("My study,,,\n\n" + PLAIN.replace("\n", "\n,,,\n")).encode(),
    "other headers": PLAIN.replace("path,sample,subject,condition", "Folder,Sample ID,Patient_id,GROUP").encode(),
    "spaces and quotes": PLAIN.replace("s 2,", '"s 2" , ').replace("007", " 007\xa0").encode(),
    "backslashes": PLAIN.replace("/", "\\").encode(),
}


@pytest.fixture
def sheet(tmp_path):
    for name in "ab":
        (tmp_path / "runs" / name).mkdir(parents=True)
    return tmp_path / "sheet.csv"


@pytest.mark.parametrize("form", SAVED)
def test_a_sheet_as_people_save_it(sheet, form):
    sheet.write_bytes(SAVED[form])
    expected = [
        [sheet.parent / "runs" / "a", "007", "Zoë", "NA"],
        [sheet.parent / "runs" / "b", "s 2", "m2", "treated"],
    ]
    assert read_sheet(sheet)[["path", "sample", "subject", "condition"]].to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs/b", "runs/c", "Line 3 .*runs/c does not exist"),
        ("runs/b", "runs/a", "Line 3 .*repeats the path"),
        ("s 2", "007", "repeats the sample '007'"),
        (",m2", ",", "Line 3 .*has no subject"),
        ("NA", "Treated", "spells a condition in several ways"),
        ("m2", "m,2", "Line 3 .*more fields"),
        ("path", "where", "no column path"),
        ("", "", "has one subject"),
    ],
)
def test_a_sheet_that_is_wrong(sheet, capsys, old, new, message):
    sheet.write_text(PLAIN.replace(old, new), encoding="utf-8")
    assert main(["screen", str(sheet), "-o", str(sheet.parent / "out")]) == 1
    assert pd.Series([capsys.readouterr().err]).str.contains(message).all()


def test_a_study_equals_its_cells_binned_together(tmp_path, monkeypatch):
    cells = vr.datasets.simulate_study(3, 1, n_cells=900, n_genes=20, rng=0)
    rows = cells.obs.drop_duplicates().astype(str)
    for name in rows["sample"]:
        write_run(tmp_path / name, cells[cells.obs["sample"] == name])
    rows.assign(path=rows["sample"]).to_csv(tmp_path / "sheet.csv", index=False)
    held, prepared = [], _load.prepared

    def watched(cells, *arguments):
        assert not [each for each in held if each() is not None]
        held.append(weakref.ref(cells.X))
        return prepared(cells, *arguments)

    monkeypatch.setattr(_load, "prepared", watched)
    assert (
        main(["screen", str(tmp_path / "sheet.csv"), "-o", str(tmp_path / "out"), "--bin-size", "40", "--top", "0"])
        == 0
    )
    bins = vr.pp.bin_cells(cells, 40, library_key="sample")
    vr.tl.compare_conditions(bins, "condition", subject="subject")
    written = pd.read_csv(tmp_path / "out" / "conditions.csv", index_col="gene")
    np.testing.assert_allclose(written["pval"], vr.get.conditions(bins)["pval"], rtol=1e-6)
    stored = ad.read_h5ad(tmp_path / "out" / "bins.h5ad")
    vr.tl.to_cells(stored, cells, "Domain1")
    assert len(held) == 6 and cells.obs["Domain1_smooth"].notna().all() and (tmp_path / "out" / "report.html").exists()


def write_study(folder, header, rows, edit=lambda cells: None):
    """An .h5ad for each row, and the same cells as one AnnData."""
    parts = {}
    for number, row in enumerate(rows):
        cells = vr.datasets.simulate_tissue(900, 20, rng=number)
        cells.obs["depth"], cells.obs["area"] = cells.X.sum(axis=1).A1 + 7.0, cells.obsm["spatial"][:, 0] % 7
        edit(cells)
        cells.write_h5ad(folder / f"{number}.h5ad")
        parts[row.partition(",")[0]] = cells
    lines = [f"{header},path", *(f"{row},{number}.h5ad" for number, row in enumerate(rows))]
    (folder / "sheet.csv").write_text("\n".join(lines))
    return ad.concat(parts, label="sample", index_unique="-", uns_merge="same")


def screen(source, output, *flags):
    assert main(["screen", str(source), "-o", str(output), "--top", "0", "--no-report", *flags]) == 0
    return {path.name: pd.read_csv(path) for path in output.glob("*.csv")}


def with_other_places(cells):
    cells.layers["other"], cells.obsm["moved"] = cells.X[:, ::-1], 2 * cells.obsm["spatial"]


@pytest.mark.parametrize(
    "flags",
    [
        "--cell-types cell_type --library-size depth",
        "--layer other --spatial-key moved --bin-size 70 --cell-types cell_type",
        "--shape hex --min-counts 200 --extra area --composition cell_type",
        "--no-binning --response rate",
        "--response identity --library-size depth",
    ],
)
def test_a_flag_does_with_a_sheet_what_it_does_with_one_file(tmp_path, flags):
    write_study(tmp_path, "sample", ["#1", "b"], with_other_places).write_h5ad(tmp_path / "both.h5ad")
    expected = screen(tmp_path / "both.h5ad", tmp_path / "file", "--sample-key", "sample", *flags.split())
    found = screen(tmp_path / "sheet.csv", tmp_path / "sheet", *flags.split())
    assert found.keys() == expected.keys()
    for name, table in found.items():
        pd.testing.assert_frame_equal(table, expected[name], rtol=1e-6)


def test_the_sheets_own_headers_and_further_columns_can_be_named(tmp_path):
    write_study(tmp_path, "Section,Mouse,Group,time", [f"s{i},m{i // 2},{'ab'[i // 4]},t{i % 2}" for i in range(8)])
    expected = screen(tmp_path / "sheet.csv", tmp_path / "plain")["conditions.csv"]
    found = screen(tmp_path / "sheet.csv", tmp_path / "named", "--condition", "Group", "--sample-key", "Section")
    pd.testing.assert_frame_equal(found["conditions.csv"], expected)
    assert expected["n_subjects"].max() == 2
    assert set(ad.read_h5ad(tmp_path / "named" / "bins.h5ad").obs["time"]) == {"t0", "t1"}


def test_every_run_is_converted_from_pixels(tmp_path):
    def in_pixels(cells):
        cells.obsm["spatial"] *= 4
        cells.uns = {"spatial": {"slide": {"scalefactors": {"microns_per_pixel": 0.25, "spot_diameter_fullres": 9.0}}}}

    cells = write_study(tmp_path, "sample", ["a", "b"], in_pixels)
    screen(tmp_path / "sheet.csv", tmp_path / "out")
    bins = ad.read_h5ad(tmp_path / "out" / "bins.h5ad")
    assert bins.obsm["spatial"].max() == pytest.approx(cells.obsm["spatial"].max() / 4, rel=0.1)


def test_a_run_that_is_commented_out_is_named(sheet):
    sheet.write_text("sample,path\n# a note\nfirst,runs/a\n#second,runs/b\n")
    with pytest.warns(UserWarning, match="Line 4 .*'#second'"):
        assert list(read_sheet(sheet)["sample"]) == ["first"]

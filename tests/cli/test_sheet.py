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
    held, to_bins = [], _load.to_bins

    def watched(cells, *arguments):
        assert not [each for each in held if each() is not None]
        held.append(weakref.ref(cells.X))
        return to_bins(cells, *arguments)

    monkeypatch.setattr(_load, "to_bins", watched)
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

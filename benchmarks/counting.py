"""Binning molecules beside reading them, and cell types on real tissue. ARGS names the parts: molecules, gem, types."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv
from timing import in_new_process, timed_in_new_process
from tissues import load

import vrmle as vr

COLUMNS = ["x_location", "y_location", "feature_name", "qv", "is_gene"]


def write_molecules(path: Path, n_rows: int) -> None:
    """Simulated, on 5 × 5 mm with 5,000 genes of very different abundance. Each million lie in one field of view."""
    rng, names = np.random.default_rng(0), pa.array([f"Gene{number}" for number in range(5000)])
    shares, writer = np.cumsum(rng.lognormal(0, 1.5, 5000)), None
    for part in range(n := n_rows // 1_000_000):
        field = rng.integers(100, size=1_000_000) // n * n % 100 + part if n < 100 else np.full(1_000_000, part)
        x, y = 500 * (np.array(np.divmod(field, 10)) + rng.random((2, 1_000_000))).astype(np.float32)
        genes = names.take(np.searchsorted(shares, rng.uniform(0, shares[-1], len(x))))
        table = pa.table(
            [x, y, genes, np.minimum(rng.uniform(15, 70, len(x)), 40).astype(np.float32), rng.random(len(x)) < 0.99],
            COLUMNS,
        )
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()


def beside_reading(name: str, write: Callable[[Path, int], None], read: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        warm = "import pandas, vrmle, pyarrow.parquet as pq; import numpy as np\n"
        warm += "vrmle.pp.bin_transcripts(pandas.DataFrame({'x': (x := np.float32([1, 9])), 'y': x, 'gene': 'a'}), 5)"
        idle = in_new_process(warm)[1]
        for n_rows in (10_000_000, 100_000_000):
            write(path, n_rows)
            call = f"bins = vrmle.pp.bin_transcripts({str(path)!r}, 25)"
            reading, binning = (timed_in_new_process(warm, code) for code in (read.format(path=str(path)), call))
            size = (
                f"\nopen({str(path.with_name('size'))!r}, 'w').write(str(bins.X.data.nbytes + bins.X.indices.nbytes))"
            )
            peak, result = in_new_process(f"{warm}\n{call}{size}")[1], int(path.with_name("size").read_text()) / 1e9
            print(
                f"{n_rows:,} rows of {name}: {binning:.1f} s, {binning / reading:.2f} times the reading; result "
                f"{result:.2f} GB, and {peak - idle - result:.2f} GB beyond it"
            )


def write_gem(path: Path, n_rows: int) -> None:
    """Simulated, on 5 × 5 mm with 20,000 genes. As in a real one, the rows go by gene."""
    rng = np.random.default_rng(0)
    names = pa.array([f"Gene{number}" for number in range(20_000)])
    shares = np.cumsum(rng.lognormal(0, 1.5, len(names)))
    with path.open("wb") as file:
        file.write(b"geneID\tx\ty\tMIDCount\n")
        for start in range(0, n_rows, 1_000_000):
            genes = names.take(np.searchsorted(shares, np.arange(start, start + 1_000_000) * (shares[-1] / n_rows)))
            columns = [genes, *rng.integers(10_000, size=(2, len(genes))), rng.geometric(0.65, len(genes))]
            options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
            csv.write_csv(pa.table(columns, ["gene", "x", "y", "count"]), file, options)


def gem() -> None:
    reading = "from pyarrow import csv; csv.read_csv({path!r}, parse_options=csv.ParseOptions(delimiter='\\t'))"
    beside_reading("chip.gem", write_gem, reading)


def molecules() -> None:
    beside_reading("transcripts.parquet", write_molecules, f"pq.read_table({{path!r}}, columns={COLUMNS})")


def types() -> None:
    cells, rng, pvalues = load("crop"), np.random.default_rng(0), []
    for _ in range(200):
        cells.obs["shuffled"] = rng.permutation(cells.obs["cell_type"])
        vr.tl.screen(counted := vr.pp.count_types(cells, "shuffled", 50))
        pvalues.append(vr.get.results(counted)["pval"].dropna())
    print(f"Shuffled labels: {(pd.concat(pvalues) < 0.05).mean():.1%} of types have p < 0.05")
    cortex = vr.pp.count_types(load("cortex"), "cell_type")
    vr.tl.compare_regions(cortex, "region")
    for group, table in (
        vr.get.regions(cortex).query("pval_adj < 0.05 and log2_fold > 0").groupby("group", observed=True)
    ):
        print(f"{group}:", ", ".join(table["gene"][:3]))


def figures() -> None:
    """Those of docs/counting.md."""
    folder, crop = Path(__file__).parents[1] / "docs" / "figures", load("crop")
    markers = {
        "Epithelium": ["EPCAM", "KRT7", "KRT8", "CDH1", "TACSTD2"],
        "Myoepithelium": ["KRT5", "KRT14", "MYLK", "ACTA2", "MYH11"],
        "T cells": ["CD3D", "CD3E", "CD3G", "TRAC", "CD247"],
        "Vessels": ["PECAM1", "VWF", "CLDN5", "KDR", "CLEC14A"],
    }
    panels = {
        "types": (vr.pp.count_types(crop, "cell_type", 50), ["DCIS_2", "Myoepi_ACTA2+", "CD4+_T_Cells", "Stromal"]),
        "sets": (vr.pp.gene_sets(vr.pp.bin_cells(crop, 50), markers), list(markers)),
    }
    for name, (bins, shown) in panels.items():
        axes = vr.pl.smooth(bins, shown, show=False)
        axes[0].figure.savefig(folder / f"counting_{name}.png", dpi=70)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("molecules", "gem", "types"):
        globals()[part]()

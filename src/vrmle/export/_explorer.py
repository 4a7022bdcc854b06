"""Groups of cells and of genes for Xenium Explorer."""

import os
from pathlib import Path

import pandas as pd
from anndata import AnnData

from vrmle._core.options import option
from vrmle._data.building.bins import bin_of_cell
from vrmle._data.keeping import entries
from vrmle._data.reading.fields import check_anndata, in_memory, read_samples
from vrmle._data.reading.places import Places
from vrmle._steps.programs import FindPrograms
from vrmle._steps.runner import Runner
from vrmle.export._files import file_name, write_all
from vrmle.get._programs import by_program
from vrmle.pl._colours import labels
from vrmle.tl._to_cells import leading_program


def xenium_explorer(bins: AnnData, cells: AnnData, folder: str | os.PathLike[str], *, key: str = "vrmle") -> list[Path]:
    """Write each cell's leading program, and each program's genes, as the CSV files that Xenium Explorer imports.

    The files follow the layout that Explorer is documented to read. The import itself has not been tested.

    Parameters
    ----------
    bins
        Bins from :func:`vrmle.pp.bin_cells`. If they have no programs, :func:`vrmle.tl.programs` is run.
    cells
        The cells they were made from, with the run's own ids in ``obs["cell_id"]`` or as their names.
    folder
        Where the files go.
    key
        The ``key_added`` of the programs.

    Returns
    -------
    The paths. Writes ``cell_groups.csv`` (``cell_id,group,color``), or one such file for each sample, and
    ``gene_groups.csv`` (``gene,group``). A cell in which no program is above its average is left out.

    Examples
    --------
    >>> cells = vr.datasets.simulate_tissue(8000, 60, n_programs=3, rng=0)
    >>> paths = vr.export.xenium_explorer(vr.pp.bin_cells(cells, bin_size=40), cells, folder)
    >>> [path.name for path in paths]
    ['cell_groups.csv', 'gene_groups.csv']
    """
    check_anndata(cells)
    return write_groups(Runner(bins, key), cells, Path(folder).expanduser())


def write_groups(runner: Runner, cells: AnnData, target: Path) -> list[Path]:
    bins = runner.data
    found = bin_of_cell(bins, cells, None)
    if (found < 0).all():
        raise ValueError("No cell lies in any of these bins. Pass the cells they were made from.")
    stored = runner.ensure(FindPrograms, Places())
    genes = by_program(stored)
    if genes.empty:
        raise ValueError("There are no programs to export. Try larger bins, or a lower resolution= in tl.programs.")

    from matplotlib.colors import to_hex

    leading = leading_program(in_memory(bins.obsm[stored.name]))
    palette = labels(list(leading.categories)).cmap
    colours = {name: to_hex(palette(code)).upper() for code, name in enumerate(leading.categories)}
    obs = in_memory(cells.obs)
    sample, names = read_samples(obs, entries.read_setup(bins)["grid"].get("library_key"))
    table = pd.DataFrame({"cell_id": _run_ids(obs), "group": leading[found].astype(object)})
    table = table.assign(color=table["group"].map(colours))[(found >= 0) & table["group"].notna()]

    files = {}
    for number, name in enumerate(names):
        suffix = f"_{number + 1}_{file_name(name)}" if len(names) > 1 else ""
        files[target / f"cell_groups{suffix}.csv"] = own = table[sample[table.index] == number]
        if (again := own["cell_id"].duplicated()).any():
            raise ValueError(
                f"{again.sum():,} cell ids are repeated, such as {own['cell_id'][again].iloc[0]!r}, so the cells come "
                f"from several runs. Bin them with {option('library_key')}, to get a file for each."
            )
    files[target / "gene_groups.csv"] = genes["program"].rename("group").reset_index()
    write_all({path: each.to_csv(index=False, lineterminator="\n") for path, each in files.items()})
    return list(files)


def _run_ids(obs: pd.DataFrame) -> list[str]:
    """Concatenation adds to the names. Xenium's own form of id can be found in them again."""
    ids = pd.Series(obs.get("cell_id", obs.index)).astype(str)
    own = ids.str.extract(r"(?<![a-z])([a-p]{8}-\d+)", expand=False)
    return list(own if own.notna().all() else ids)

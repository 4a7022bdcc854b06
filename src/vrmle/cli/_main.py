"""The ``vrmle`` command: its arguments, and how it reports. The work is in ``_screen`` and ``_paper``."""

import argparse
import gc
import importlib
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

from vrmle import __version__
from vrmle._core.log import logger
from vrmle._core.options import RELATIVE_TO, RESPONSES, spelt_as
from vrmle.cli import _signals

#: The flag that takes the place of each keyword in the library's messages.
_FLAGS = {
    name: f"--{name.replace('_', '-')}"
    for name in (
        *("layer", "prefix", "spatial_key", "library_size", "bin_size", "n_bins", "min_counts", "n_jobs"),
        *("extra", "composition", "condition", "subject", "reference", "max_distance", "relative_to"),
        "unit_size",
    )
} | {
    "library_key": "--sample-key",
    "groupby": "--cell-types",
    "covariates": "--covariates",
    "within": "--cell-types",
    "scale": "--regions-scale",
    "transform": "--regions-transform",
    "image": "--image",
    "keep_outliers=True": "--keep-outliers",
    "normalized=True": "--response identity",
    "response='identity'": "--response identity",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # or a new flag could break a script's abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"vrmle: error: {message}. See '{self.prog} --help'.\n")


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of zero or more")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="vrmle", description="Find spatially variable genes with exact ICAR fits.")
    parser.add_argument("--version", action="version", version=f"vrmle {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, folder: Path | None = None) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(command=name)
        sub.add_argument(
            "-o",
            "--output",
            type=Path,
            required=folder is None,
            default=folder,
            metavar="DIR",
            help="folder to write to" + (f" (default: {folder})" if folder else ""),
        )
        sub.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
        sub.add_argument("--n-jobs", type=int, metavar="N", help="threads (default: all that this job may use)")
        return sub.add_argument

    def add_input(add: Any, **options: Any) -> None:
        add("source", type=Path, metavar="INPUT", **options)
        add("--prefix", help="what the files' names start with, if the folder holds several samples")
        add("--layer", help="the layer of raw counts, if not X")
        add("--spatial-key", default="spatial", metavar="KEY", help="the obsm entry of coordinates")

    add = command("screen", "Rank every gene, find the programs, and write a report.")
    add_input(add, help="a run's folder, an .h5ad, .zarr, .gem or .gef, or a .csv sample sheet")
    add("--bin-size", type=float, metavar="N", help="in the coordinates' unit (default: about ten cells a bin)")
    add("--unit-size", type=float, metavar="N", help="the µm in a unit of the input, in the place of the assumed")
    add("--shape", choices=("square", "hex"), default="square", help="of the bins")
    add("--transcripts", action="store_true", help="bin the run's molecules, and not its cells (default size: 25 µm)")
    add(
        "--gene-sets", type=Path, metavar="FILE", help="a .gmt, or a table of source and target: analyse these sets too"
    )
    add("--no-binning", action="store_true", help="analyse spots or cells as they are (the default for Visium)")
    add("--min-counts", type=float, default=0, metavar="N", help="drop bins with fewer counts")
    add("--sample-key", "--library-key", dest="library_key", metavar="COLUMN", help="obs column of samples")
    add(
        "--extra",
        "--covariates",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="obs columns to adjust for. Those of whole sections, such as a batch, adjust the comparison of conditions",
    )
    add("--composition", metavar="COLUMN", help="obs column of cell types to adjust for")
    add(
        "--relative-to",
        choices=RELATIVE_TO,
        default="library",
        help="measure each gene as a share of the transcripts (default), or as an amount in a cell or in a bin",
    )
    add(
        "--keep-outliers", action="store_true", help="keep the few units that would outweigh the tissue, as debris does"
    )
    add("--response", choices=RESPONSES, default="log1p", help="'identity' takes normalised values")
    add("--library-size", metavar="COLUMN", help="obs column of raw total counts (default: the sum over genes)")
    add("--cell-types", "--groupby", metavar="COLUMN", help="obs column of cell types, to screen within each")
    add("--regions", metavar="FILE_OR_COLUMN", help="a drawing, or an obs column: test each region against the rest")
    add(
        "--regions-scale",
        type=float,
        metavar="N",
        help="the data's units for each unit of the drawing, such as µm a pixel",
    )
    add(
        "--regions-transform",
        metavar="FILE_OR_IMAGE",
        help="the alignment file of the H&E that was drawn on, or which of the run's images it was: DAPI or 'H&E'",
    )
    add("--image", type=Path, default=True, metavar="FILE", help="show this image, and not the run's own")
    add("--no-image", dest="image", action="store_false", help="show no image")
    add("--distance-to", metavar="LABEL", help="a region or a cell type: test for changes with the distance to it")
    add("--max-distance", type=float, metavar="N", help="larger distances count as this far")
    add("--condition", metavar="COLUMN", help="obs column of conditions to compare (default: a sheet's own)")
    add("--subject", metavar="COLUMN", help="obs column of the animals or patients that the samples came from")
    add("--reference", metavar="LABEL", help="the condition to compare the others with (default: the first)")
    add("--title", metavar="TEXT", help="of the report (default: the input's name)")
    add("--no-report", action="store_true", help="skip the report, and the smoothing that it needs")
    add("--top", type=_count, default=8, metavar="N", help="genes to draw (default: 8)")

    command("demo", "Analyse the bundled simulated tissue.", Path("demo"))

    add = command("paper-simulation", "Rerun the paper's simulation study.")
    add("--replicates", type=_count, default=1000, metavar="N", help="for vrmle and bayes (default: 1000)")
    add("--slow-replicates", type=_count, default=200, metavar="N", help="for lowrank and ml (default: 200)")
    sides = [5, 8, 10, 20, 25, 30]
    add("--sides", type=_count, nargs="+", default=sides, metavar="N0", help=f"of the lattices (default: {sides})")
    add("--seed", type=_count, default=0, help="of the simulation")

    add = command("paper-tissue", "Make the paper's Tables 2 and 3 and its four panels.")
    add_input(add, nargs="?", help="as for screen (default: download the paper's data)")
    add("--gene", default="EPCAM", help="the gene to model (default: EPCAM)")
    add("--n-bins", type=_count, default=40, metavar="N", help="bins a side (default: 40)")
    add("--seed", type=_count, default=0, help="of the splits")
    return parser


def _one_line(message: object) -> str:
    return " ".join(line.strip() for line in str(message).splitlines())


class _Notes(logging.Handler):
    """Notes and warnings go to standard output, so that standard error holds only what stopped the run."""

    def emit(self, record: logging.LogRecord) -> None:
        print(_one_line(record.getMessage()))


def _run(command: str, **options: Any) -> None:
    name = "vrmle.cli._paper" if command.startswith("paper") else "vrmle.cli._screen"
    with _lasting_objects() if name not in sys.modules else nullcontext():
        # The heavy imports have waited until the flags were found sound.
        from vrmle._parallel.threads import start_compiling

        start_compiling(options["n_jobs"])
        import matplotlib

        matplotlib.use("Agg")
        module = importlib.import_module(name)
    getattr(module, command.replace("-", "_"))(**options)


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Imports make a million objects and no garbage. Searching them for it, then and at exit, takes a second."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = vars(_parser().parse_args(argv))
    handlers = logger.handlers
    logger.handlers = [_Notes()]
    try:
        with _signals.watching(), spelt_as(_FLAGS), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: logger.warning(f"Warning: {message}")  # type: ignore[assignment]
            _run(**options)
    except (ValueError, KeyError, OSError, MemoryError, RuntimeError) as error:
        message = error.args[0] if isinstance(error, KeyError) else str(error) or "Out of memory. Use larger bins."
        print(f"vrmle: error: {_one_line(message)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("vrmle: interrupted. The output folder holds the earlier result or the new one, whole.", file=sys.stderr)
        return _signals.exit_status()
    finally:
        logger.handlers = handlers
    return 0

"""What the report says in sentences."""

import datetime
import shlex
from importlib.metadata import version
from typing import Any

import numpy as np

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.ownership import graph_recipe, has_users_graph
from vrmle._data.keeping.slots import PROGRAMS
from vrmle._data.reading.features import CELL_TYPE
from vrmle._data.reading.units import read_unit
from vrmle.export._analysis import Analysis
from vrmle.export._maps import Encoded


def _count(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def words(analysis: Analysis, maps: Encoded) -> dict[str, Any]:
    """The values of the page's template."""
    genes = analysis.genes
    layout = analysis.problem.layout
    types = analysis.types
    n_programs = 0 if analysis.programs is None else len(analysis.programs["program"].cat.categories)
    n_spatial = int((genes["pval_adj"] < FDR_LEVEL).sum())
    where = _where(analysis)
    found = f"{n_spatial:,} {'varies' if n_spatial == 1 else 'vary'} across the tissue"
    if n_programs and analysis.programs is not None:
        found += f", and {len(analysis.programs):,} of them fall into {_count(n_programs, 'program')}"
    noun = analysis.kind.noun
    skipped = [] if types is None or types.groups is None else types.groups.query("skipped != ''")["skipped"].items()
    return {
        "summary": f"{_count(len(genes), noun)} {'was' if len(genes) == 1 else 'were'} measured in {where}.",
        "finding": f"{found}.",
        "notices": _notices(analysis),
        "size_note": _size_note(analysis, maps),
        "noun": noun,
        "quantity": analysis.words.quantity,
        "is_share": "relative_to" not in analysis.problem.design.recipe,
        "n_set_aside": int(analysis.problem.set_aside.sum()),
        "command": _command(analysis),
        "place": "spot" if layout.shape == "points" else "bin",
        "counts": analysis.counts,
        "n_programs": n_programs,
        "adjusted": _adjusted(analysis),
        "has_within": types is not None and types.table is not None,
        "skipped": list(skipped),
        "comparison": _comparison(analysis),
        "quality": _quality(analysis),
        "n_thin": int(analysis.thin.sum()),
        "methods": " ".join(filter(None, _methods(analysis, maps))),
        "made": f"vrmle {version('vrmle')}, {datetime.date.today():%d %B %Y}",
    }


def _where(analysis: Analysis) -> str:
    layout = analysis.problem.layout
    unit = read_unit(analysis.bins) or "units"
    sections = f" from {_count(len(layout.members), 'section')}" if len(layout.members) > 1 else ""
    if layout.shape == "points":
        return f"{len(layout.xy):,} spots or cells{sections}"
    shape = "square" if layout.shape == "square" else "hexagonal"
    bins = f"{_count(len(layout.xy), f'{shape} bin')} of {layout.spacing:.4g} {unit}"
    if not layout.has_cells:
        return f"{_count(np.asarray(analysis.problem.design.library).sum(), 'molecule')}{sections} counted in {bins}"
    return f"{_count(analysis.problem.design.n_cells.sum(), 'cell')}{sections} summed into {bins}"


def _command(analysis: Analysis) -> str:
    """The one that tests a drawing, with the flags that give these bins again."""
    layout = analysis.problem.layout
    recipe = analysis.problem.design.recipe
    is_binned = layout.shape != "points"
    flags = ["--bin-size", f"{layout.spacing:.6g}"] if is_binned else ["--no-binning"]
    if is_binned and not layout.has_cells:
        flags.append("--transcripts")
    if keys.UNIT_SIZE in analysis.bins.uns:
        flags += ["--unit-size", str(analysis.bins.uns[keys.UNIT_SIZE])]
    if layout.shape == "hex":
        flags += ["--shape", "hex"]
    spatial_key = entries.binned_coordinates(analysis.bins) if is_binned else layout.spatial_key
    if spatial_key != "spatial":
        flags += ["--spatial-key", spatial_key]
    if layout.library_key:
        flags += ["--sample-key", layout.library_key]
    if "relative_to" in recipe:
        flags += ["--relative-to", recipe["relative_to"]]
    if "keep_outliers" in recipe:
        flags.append("--keep-outliers")
    return shlex.join(["vrmle", "screen", "YOUR_DATA", "-o", "tested", *flags, "--regions", "regions.geojson"])


def _adjusted(analysis: Analysis) -> str:
    recipe = analysis.problem.design.recipe
    return ", ".join(
        [*recipe["extra"], *([f"the composition by {recipe['composition']}"] if recipe["composition"] else [])]
    )


def _notices(analysis: Analysis) -> list[str]:
    notices = list(analysis.warnings)
    status = analysis.genes["status"]
    library = analysis.problem.design.library
    if failed := int(status.isin(["failed", "not_converged"]).sum()):
        notices.append(f"The fit failed or did not converge for {_count(failed, analysis.kind.noun)}.")
    if unscreened := int(status.isna().sum()):
        notices.append(
            f"The screen left out {_count(unscreened, analysis.kind.noun)}, which have maps but no statistics."
        )
    if analysis.thin.mean() > 0.1:
        notices.append(f"{analysis.thin.mean():.0%} of the tissue has next to no counts, and is grey in the maps.")
    if analysis.kind is CELL_TYPE:
        notices.append("The types' shares of the cells sum to one, so a type also falls wherever another rises.")
    elif analysis.counts and library is not None and np.median(library) < 30:
        notices.append(
            f"A typical bin has only {_count(np.median(library), 'count')}. Larger bins would give clearer maps."
        )
    if not analysis.counts:
        notices.append("The values are not counts, so there are no smoothed maps, strengths or programs.")
    return notices


def _size_note(analysis: Analysis, maps: Encoded) -> str:
    if not analysis.counts:
        side = max(maps.sides)
        return (
            f"To keep this file small, the maps are pooled over squares of up to {side} × {side}." if side > 1 else ""
        )
    if maps.n_full == len(analysis.genes):
        return ""
    sides = " to ".join(map(str, sorted({min(maps.sides), max(maps.sides)})))
    return (
        f"To keep this file small, {_count(maps.n_full, analysis.kind.noun)} have exact maps. The other "
        f"{len(analysis.genes) - maps.n_full:,} are marked as approximate: they are redrawn from the patterns that "
        f"they share, and from their counts in squares of {sides} a side."
    )


def _comparison(analysis: Analysis) -> str:
    entry = analysis.conditions
    if not entry:
        return ""
    sizes = entry["subjects"]["condition"].astype(str).value_counts()
    reference, *others = (f"{name} ({_count(sizes[name], 'subject')})" for name in entry["settings"]["conditions"])
    table = entry["results"].reindex(columns=["gene", "pval_adj", "pval_share_adj"])
    in_pattern, in_share = (
        table.loc[table[name] < FDR_LEVEL, "gene"].nunique() for name in ("pval_adj", "pval_share_adj")
    )
    shares = f" and {in_share:,} in share" if table["pval_share_adj"].notna().any() else ""
    differ = (
        f"{_count(in_pattern, analysis.kind.noun)} {'differs' if in_pattern == 1 else 'differ'} in strength of "
        f"pattern{shares}"
    )
    return f"{differ}, at an FDR of {FDR_LEVEL:.0%}, between {' or '.join(others)} and the reference, {reference}."


def _quality(analysis: Analysis) -> list[dict[str, Any]]:
    """A row for each sample."""
    problem = analysis.problem
    samples = analysis.runner.opener.samples(problem)
    return [
        {
            "name": sample.Index,
            "units": f"{sample.n_units:,}",
            "counts": "–" if np.isnan(sample.median_counts) else f"{sample.median_counts:,.0f}",
            "cells": f"{np.median(problem.design.n_cells[rows]):,.0f}" if problem.layout.has_cells else "–",
            "grey": f"{analysis.is_grey[rows].sum():,}",
            "agreement": "–" if np.isnan(sample.agreement) else f"{sample.agreement:.2f}",
            "in_doubt": sample.in_doubt,
        }
        for sample, rows in zip(samples.itertuples(), problem.layout.members, strict=True)
    ]


def _methods(analysis: Analysis, maps: Encoded) -> list[str]:
    bins = analysis.bins
    types = analysis.types
    entry = analysis.conditions
    noun = analysis.kind.noun
    libraries = ", ".join(f"{name} {version(name)}" for name in ("anndata", "numpy", "scipy", "numba"))
    graph = "user-supplied" if has_users_graph(bins) else graph_recipe(bins, analysis.problem.layout.shape)["kind"]
    is_study = len(analysis.problem.layout.members) > 1
    is_share = "relative_to" not in analysis.problem.design.recipe
    terms = ["depth" if is_share else "", "sample" if is_study else "", _adjusted(analysis)]
    allowed = ", ".join(filter(None, terms)) or "nothing else"
    sentences = [
        f"The spatial distribution of {_count(bins.n_vars, noun)} in {_where(analysis)} was analysed with vrmle "
        f"{version('vrmle')} ({libraries}), which implements the variational REML of D. Thakur, “Variational "
        "Approximated Restricted Maximum Likelihood Estimation for Spatial Data”.",
        f"Each {noun}'s {analysis.words.quantity} was tested for spatial variation with a multi-scale score test on a "
        f"{graph} neighbour graph, allowing for {allowed}. P-values were adjusted by the Benjamini–Hochberg method.",
    ]
    if "pooled_score" in analysis.genes:
        sentences.append("The ranking sums the samples' scores, with the highest limited to what the others bear out.")
    if n_set_aside := int(analysis.problem.set_aside.sum()):
        sentences.append(f"{_count(n_set_aside, 'unit')} with outlying counts took no part in the tests and maps.")
    if analysis.programs is not None:
        made = analysis.runner.stored(PROGRAMS).settings
        sentences += [
            f"The strength of a pattern is the coefficient of variation of the {noun}'s "
            f"{analysis.words.quantity}, estimated from products of residuals in neighbouring units.",
            "Maps are posterior modes, with 95% intervals, of an overdispersed Poisson model with an intrinsic "
            f"conditional autoregressive (ICAR) prior, whose smoothness was chosen for each {noun} by approximate "
            f"restricted maximum likelihood{', borrowing strength from the other genes' * maps.borrowed}.",
            f"Programs are average-linkage clusters of the {noun}s' spatial correlations, cut at "
            f"{made['resolution'] / (1 + made['resolution']):.2g}, with at least {made['min_genes']} {noun}s.",
            "A cluster was kept only if it agreed beyond what the clearer clusters explained, and each "
            f"{noun} then joined the cluster whose pattern it followed."
            if analysis.programs["firmness"].notna().any()
            else "",
        ]
    if analysis.asked.keys() - {"conditions-within"}:
        sentences.append(
            "Regions and distances were fixed effects in a linear model of each share with an ICAR field, and the "
            "larger of the model's p-value and a spatial sandwich p-value was taken; with subjects, each one's "
            "pooled log fold change was tested by a moderated t-test."
        )
    if types is not None and types.table is not None:
        sentences.append(
            f"The test was repeated within each cell type ({types.groupby}), and patterns that transcripts from "
            "neighbouring cells of other types could explain were labelled as spill-over."
        )
    if entry:
        unit = f"subject ({entry['settings']['subject']})" if entry["settings"].get("subject") else "section"
        sentences.append(
            f"Log strengths and log shares were compared between conditions ({entry['settings']['condition']}) with "
            f"the {unit} as the unit, by a weighted linear model with empirical-Bayes moderated variances."
        )
    return sentences

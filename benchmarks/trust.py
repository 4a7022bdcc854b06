"""Do findings survive a bad section, debris, and a second draw of the molecules? ARGS names the parts to run."""

import logging
import sys
import warnings
from collections.abc import Callable

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree
from simulate import depth_of, halves_of, layered_transcriptome
from tissues import load

import vrmle as vr


def units_of(name: str) -> ad.AnnData:
    if name == "layered":
        return layered_transcriptome()
    data = load(name)
    return vr.pp.bin_cells(data, 50) if name in ("brain", "crop", "tiles") else data


def bare(units: ad.AnnData, counts: sparse.spmatrix) -> ad.AnnData:
    """The same places with other counts, and nothing that was derived from the old ones."""
    kept = [
        name for name in ("n_cells", "grid_col", "grid_row", "array_col", "array_row", "sample") if name in units.obs
    ]
    matrix = sparse.csr_matrix(counts, dtype=np.float32)
    return ad.AnnData(matrix, units.obs[kept].copy(), units.var[[]], obsm={"spatial": units.obsm["spatial"]})


def screened(units: ad.AnnData, **options: object) -> tuple[pd.DataFrame, str]:
    """The table, and the text of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vr.tl.screen(units, **options)
    return vr.get.results(units), " ".join(str(each.message) for each in caught)


def remaining(before: pd.DataFrame, after: pd.DataFrame, column: str = "score") -> int:
    return len(before.nlargest(100, column).index.intersection(after.nlargest(100, column).index))


def in_sections(units: ad.AnnData, n_columns: int, n_rows: int) -> ad.AnnData:
    """One section, cut into pieces of equal size that stand for a study."""
    x, y = pd.DataFrame(units.obsm["spatial"]).rank(method="first").to_numpy().T
    column = pd.qcut(x, n_columns, labels=False)
    row = pd.Series(y).groupby(column).transform(lambda own: pd.qcut(own, n_rows, labels=False))
    units.obs["sample"] = pd.Categorical([f"piece{number}" for number in column * n_rows + row])
    return units


def bad_section(rng: np.random.Generator) -> None:
    synovium = load("synovium")
    names = synovium.obs["sample"].unique()
    studies = {
        "synovium, 27 sections": (synovium, 5),
        "synovium, 8 sections": (synovium[synovium.obs["sample"].isin(names[::3][:8])], 8),
        "cortex layers in 8 pieces": (in_sections(load("layers"), 4, 2), 4),
        "brain in 8 pieces": (in_sections(units_of("brain"), 4, 2), 4),
        "simulated transcriptome in 8 pieces": (in_sections(layered_transcriptome(side=120), 4, 2), 2),
    }
    for name, (study, n_trials) in studies.items():
        sound, said = screened(bare(study, study.X), library_key="sample")
        trials = []
        for section in rng.choice(np.asarray(study.obs["sample"].unique()), n_trials, replace=False):
            is_bad = sparse.diags((study.obs["sample"] == section).to_numpy(float))
            counts = sparse.csr_matrix(study.X)
            scrambled = counts - is_bad @ counts + is_bad @ counts[:, rng.permutation(study.n_vars)]
            table, warned = screened(bare(study, scrambled), library_key="sample")
            is_named = f"not in {section!r}" in warned
            trials.append((is_named, remaining(sound, table), remaining(sound, table, "pooled_score")))
        named, kept, pooled = np.array(trials).T
        print(
            f"{name}: warned when sound: {'unlike the rest' in said}; named {named.sum()} of {n_trials}; of 100 "
            f"remain {kept.mean():.0f}, at least {kept.min()}; by pooled_score {pooled.mean():.0f}, {pooled.min()}"
        )


def with_debris(units: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    """Three neighbours gain 30 times the median counts, spread evenly over the genes."""
    xy = units.obsm["spatial"]
    rows = cKDTree(xy).query(xy[rng.integers(len(xy))], 3)[1]
    debris = sparse.lil_matrix(units.shape)
    debris[rows] = rng.poisson(30 * np.median(depth_of(units)) / units.n_vars, (3, units.n_vars))
    return bare(units, sparse.csr_matrix(units.X) + debris.tocsr())


def debris(rng: np.random.Generator) -> None:
    one_synovium = load("synovium")
    one_synovium = one_synovium[one_synovium.obs["sample"] == one_synovium.obs["sample"].iloc[0]]
    sections = {name: units_of(name) for name in ("bulb", "layers", "brain", "crop", "tiles")}
    sections |= {"one synovium section": one_synovium, "simulated transcriptome": layered_transcriptome(side=120)}
    for name, units in sections.items():
        sound, said = screened(bare(units, units.X))
        trials = []
        for _ in range(3):
            dirty = with_debris(units, rng)
            kept = dirty.copy()
            table, warned = screened(dirty)
            with warnings.catch_warnings(action="ignore"):
                vr.pp.covariates(kept, keep_outliers=True)
            trials.append(("Setting aside" in warned, remaining(sound, table), remaining(sound, screened(kept)[0])))
        warned, left, if_kept = np.array(trials).T
        print(
            f"{name}: warned when sound: {'Setting aside' in said}; warned {warned.sum()} of 3; of the top 100 remain "
            f"at least {left.min()}; with keep_outliers {if_kept.min()}"
        )
    for name in ("synovium", "cortex", "crop", "brain"):
        data = load(name)
        table = vr.get.samples(data, library_key="sample" if name == "synovium" else None)
        print(f"{name}, unbinned: {table['n_set_aside'].sum()} of {data.n_obs} set aside")


def programs_of(units: ad.AnnData) -> pd.Series:
    with warnings.catch_warnings(action="ignore"):
        vr.tl.screen(units, library_key="sample" if "sample" in units.obs else None)
        vr.tl.programs(units)
    return vr.get.programs(units)["program"].dropna().astype(str)


def found_again(first: pd.Series, second: pd.Series) -> list[bool]:
    """For each program of ``first``, whether half of its genes share a program in ``second``."""
    together = [second.reindex(genes.index).value_counts().max() for _, genes in first.groupby(first)]
    return list(np.nan_to_num(together) >= first.groupby(first).size().to_numpy() / 2)


def with_structure(units: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    """Four more genes, with two counts a bin in 1% of the bins and a hundredth of that elsewhere."""
    xy = units.obsm["spatial"]
    n_inside = round(0.01 * len(xy))
    centres = xy[rng.choice(len(xy), max(1, n_inside // 12), replace=False)]
    inside = np.where(cKDTree(centres).query(xy)[0].argsort().argsort() < n_inside, 1, 0.01)
    depth = depth_of(units)
    planted = rng.poisson(np.outer(2 * inside * depth / depth.mean(), np.ones(4)))
    var = pd.DataFrame(index=[*units.var_names, *(f"planted{number}" for number in range(4))])
    counts = sparse.hstack([sparse.csr_matrix(units.X), sparse.csr_matrix(planted)], format="csr", dtype=np.float32)
    return ad.AnnData(counts, bare(units, units.X).obs, var, obsm={"spatial": xy})


def programs(rng: np.random.Generator, n_splits: int = 5) -> None:
    for name in ("brain", "crop", "tiles", "bulb", "layers", "synovium", "layered"):
        units = units_of(name)
        counts, shares = [], []
        for _ in range(n_splits):
            first, second = map(programs_of, halves_of(units, rng))
            counts += [first.nunique(), second.nunique()]
            shares.append(np.mean(found_again(first, second) + found_again(second, first)))
        line = f"{name}: {np.mean(counts):.0f} programs, {np.mean(shares):.0%} found again, at least {min(shares):.0%}"
        if name not in ("bulb", "synovium"):
            found = programs_of(with_structure(units, rng))
            planted = found[found.index.str.startswith("planted")]
            size = found.isin(planted).sum()
            line += f"; {len(planted)} planted genes in {planted.nunique()} program(s) of {size} genes"
        print(line, flush=True)


def mixed_study(correlation: float, n_per_group: int, rng: np.random.Generator) -> ad.AnnData:
    """Two groups of subjects, each seen before and on treatment. Nothing differs but the subjects and the sections."""
    n_genes = 600
    xy = 10.0 * np.indices((14, 14)).reshape(2, -1).T
    pattern = np.cos(xy @ rng.normal(0, 1 / 30, (2, n_genes)) + rng.uniform(0, 2 * np.pi, n_genes))
    means = rng.lognormal(1.5, 0.7, n_genes)
    spread = rng.uniform(0.2, 0.6, n_genes)
    sections = {}
    for subject in range(2 * n_per_group):
        own = rng.normal(size=(2, n_genes))
        for time in ("before", "on"):
            share, strength = spread * (correlation**0.5 * own + (1 - correlation) ** 0.5 * rng.normal(size=own.shape))
            folds = np.exp(0.4 * np.exp(strength) * pattern)
            counts = rng.poisson(means * np.exp(share) * folds / folds.mean(axis=0))
            section = ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obsm={"spatial": xy})
            group = "AB"[subject % 2]
            section.obs[["subject", "group", "time", "arm"]] = f"s{subject}", group, time, f"{group} {time}"
            sections[f"s{subject} {time}"] = section
    return ad.concat(sections, label="sample", index_unique="-")


def mixed(rng: np.random.Generator) -> None:
    designs = {"arm": {}, "group": {"covariates": ["time"]}, "time": {"covariates": ["group"]}}
    rows = []
    for correlation in (0, 0.5, 0.9, 0.99):
        for n_per_group in (3, 3, 5, 5):
            study = mixed_study(correlation, n_per_group, rng)
            for condition, options in designs.items():
                with warnings.catch_warnings(action="ignore"):
                    vr.tl.compare_conditions(study, condition, subject="subject", library_key="sample", **options)
                for level, table in vr.get.conditions(study).groupby("condition", observed=True):
                    pvalues = table[["pval", "pval_share"]]
                    rows.append(
                        (correlation, f"{condition}: {level}", *(pvalues < 0.05).mean(), pvalues.isna().mean(None))
                    )
    table = pd.DataFrame(rows, columns=["correlation", "contrast", "pattern", "share", "untested"])
    print((100 * table.groupby(["contrast", "correlation"]).mean()).round(1).unstack().to_string())


def graded(units: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    """21 copies of each of the 20 most patterned genes, from a shuffle of its blurred counts to those themselves."""
    table, _ = screened(bare(units, units.X))
    xy = units.obsm["spatial"]
    nearest = cKDTree(xy).query(xy, k=min(19, len(xy) // 30))[1]
    counts = sparse.csr_matrix(units[:, table.index[:20]].X).toarray()
    surfaces = [column[nearest].mean(axis=1) for column in counts.T]
    means = [alpha * each + (1 - alpha) * rng.permutation(each) for each in surfaces for alpha in np.linspace(0, 1, 21)]
    made = sparse.csr_matrix(rng.poisson(np.column_stack(means)), dtype=np.float32)
    return ad.AnnData(made, bare(units, units.X).obs, obsm={"spatial": xy})


def amount(rng: np.random.Generator) -> None:
    from peers import flashs_effects
    from ranking import mean_tau

    for name in ("layers", "bulb", "crop", "brain"):
        units = units_of(name)
        taus = []
        for _ in range(3):
            genes = graded(units, rng)
            by_area = genes.copy()
            with warnings.catch_warnings(action="ignore"):
                vr.pp.covariates(by_area, relative_to="area")
            scores = [screened(each)[0].loc[genes.var_names, "score"].to_numpy() for each in (genes.copy(), by_area)]
            taus.append([mean_tau(score) for score in (*scores, flashs_effects(genes))])
        print("{}: τ by library {:.3f}, by area {:.3f}, FlashS {:.3f}".format(name, *np.mean(taus, axis=0)), flush=True)


PARTS: dict[str, Callable[[np.random.Generator], None]] = {
    part.__name__: part for part in (bad_section, debris, programs, mixed, amount)
}

if __name__ == "__main__":
    logging.getLogger("vrmle").setLevel("WARNING")
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen](np.random.default_rng(0))

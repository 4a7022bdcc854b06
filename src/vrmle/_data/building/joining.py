"""Join sections that were binned one at a time."""

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import noting, warn
from vrmle._data import keys
from vrmle._data.building.library import claim
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.units import library_of, read_unit


def join(parts: dict[str, AnnData], library_key: str) -> AnnData:
    """One AnnData of the genes that all ``parts`` have, as if they had been binned in one call."""
    setups = [entries.read_setup(part) for part in parts.values()]
    if len({setup.get("shape") for setup in setups}) > 1:
        raise ValueError("Some runs were binned and others are spots. Analyse one platform at a time.")
    shared = next(iter(parts.values())).var_names
    for part in parts.values():
        shared = shared.intersection(part.var_names, sort=False)
    if shared.empty:
        raise ValueError("The runs have no gene in common. Check that they name their genes in the same way.")
    bins = ad.concat([part[:, shared] for part in parts.values()], merge="same")
    bins.obs = entries.portable(bins.obs.assign(**{library_key: pd.Categorical(bins.obs[library_key], list(parts))}))
    for key in set.intersection(
        *({key for key in part.obsm if isinstance(part.obsm[key], pd.DataFrame)} for part in parts.values())
    ):
        bins.obsm[key] = pd.concat([part.obsm[key] for part in parts.values()]).fillna(
            0
        )  # a type may be missing from a run
    bins.uns["spatial"] = {keys.safe_key(name): dict(library_of(part, name, 1)) for name, part in parts.items()}

    update, sources, units = Update(), Sources(bins, None, None), {read_unit(part) for part in parts.values()}
    with noting() as notes:
        if dropped := max(part.n_vars for part in parts.values()) - len(shared):
            warn(
                f"The runs' panels differ. Keeping the {len(shared):,} genes that all have, and leaving out "
                f"{dropped:,} or more."
            )
        if len(units) > 1:
            warn(
                f"The runs' coordinates are in different units, or unknown ones: {sorted(map(str, units))}. Convert "
                "them."
            )
    if len(units) == 1 and None not in units:
        bins.uns[keys.UNIT] = units.pop()
    if all(keys.OWN_LIBRARY in part.obsm for part in parts.values()):
        claim(update, sources, sources.totals)
    if all("dispersion" in setup for setup in setups):
        dispersions = [part.var[keys.DISPERSION][shared] for part in parts.values()]
        update.var[keys.DISPERSION] = np.average(dispersions, axis=0, weights=[part.n_obs for part in parts.values()])
        update.setup["dispersion"] = sources.stamp()
    notes += [f"{name}: {note}" for name, setup in zip(parts, setups, strict=True) for note in setup.get("notes", [])]
    update.setup |= {name: setups[0].get(name) for name in ("shape", "normalized", "spatial_key")}
    update.setup |= {"library_key": library_key, "notes": notes}
    if all("grid" in setup for setup in setups):
        places = {name: np.vstack([setup["grid"][name] for setup in setups]) for name in ("origin", "pitch")}
        update.setup["grid"] = setups[0]["grid"] | places | {"samples": list(parts), "library_key": library_key}
    update.apply(bins)
    return bins

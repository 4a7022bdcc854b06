"""Where each derived thing came from, and whether it may still be used.

Whatever is stored gets a *stamp*: the fingerprints of everything that it read. When it is read again,
:meth:`Sources.judge` lists what has changed since, and the table ``_RULES`` says what follows. Nothing else in the
package decides whether something is out of date.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.layout import Layout
from vrmle._core.linalg.margins import margins
from vrmle._core.log import Doubt
from vrmle._data import keys
from vrmle._data.keeping import entries, fingerprints
from vrmle._data.keeping.ownership import graph_recipe, has_users_graph, is_own_library
from vrmle._data.reading.annotations import is_numeric
from vrmle._data.reading.counts import looks_like_counts
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import in_memory
from vrmle._data.reading.matrix import is_loaded, load_csr, pick_matrix
from vrmle._data.reading.places import Places


class Change(Enum):
    UNRECORDED = "where it came from was not recorded"
    UNITS = "bins or cells have been dropped or added"
    NAMES = "the bins or cells have been renamed"
    SAMPLES = "the samples have changed"
    LABELS = "the labels have changed"
    POSITIONS = "the coordinates have changed"
    GENES = "genes have been dropped, added or renamed"
    RENAMED = "genes have been renamed"
    COUNTS = "the counts have changed"
    TRANSFORMED = "the counts have been normalised"
    LIBRARY = "the library size has changed"
    COVARIATES = "the covariates have changed"
    GRAPH = "the graph has changed"
    SCREEN = "the screen has been run with other covariates or genes"


class Action(Enum):
    USE = 1
    REBUILD = 2
    WARN = 3
    REFUSE = 4


def _any_of(action: Action, *changes: Change) -> list[tuple[set[Change], Action]]:
    return [({change}, action) for change in changes]


_GEOMETRY = (Change.UNITS, Change.SAMPLES, Change.POSITIONS)
_VALUES = (Change.COUNTS, Change.RENAMED, Change.LIBRARY, Change.COVARIATES, Change.GRAPH, Change.SCREEN)
_INPUTS = (*_GEOMETRY, Change.LABELS, *_VALUES)
#: For each use of a thing, the first rule whose changes have all happened decides. If none does, it is used.
_RULES: dict[str, list[tuple[set[Change], Action]]] = {
    # Asked only once it differs from today's totals. Dropping genes explains that, and it must outlive them.
    "library size": [
        ({Change.GENES, Change.COUNTS}, Action.WARN),
        *_any_of(Action.USE, Change.GENES, Change.UNRECORDED),
        (set(), Action.REBUILD),
    ],
    "dispersion": _any_of(Action.REBUILD, Change.COUNTS, Change.UNRECORDED),
    "graph": _any_of(Action.REBUILD, *_GEOMETRY, Change.NAMES, Change.UNRECORDED),
    # A table is about the whole tissue. Normalising afterwards, as for a plot, leaves it true.
    "table": _any_of(Action.WARN, *_INPUTS),
    # A stored map travels with its bins, so it stays true of those that are left.
    "maps": _any_of(Action.WARN, Change.POSITIONS, Change.SAMPLES, *_VALUES),
    # Results that a new run adds to, or stands on. In the second kind each gene's result depends on the other genes.
    "gene by gene": _any_of(Action.REBUILD, *_INPUTS, Change.TRANSFORMED),
    "whole panel": _any_of(Action.REBUILD, *_INPUTS, Change.TRANSFORMED, Change.GENES),
    # Results whose details are worked out again on demand.
    "refit": _any_of(Action.REFUSE, *_GEOMETRY, *_VALUES, Change.TRANSFORMED),
}


@dataclass(frozen=True)
class Verdict:
    action: Action
    reason: str = ""
    #: Whether the units and the counts were compared, and found to be the same.
    verified: bool = False

    @property
    def usable(self) -> bool:
        return self.action in (Action.USE, Action.WARN)

    def doubts(self, what: str, remedy: str) -> list[Doubt]:
        """The warning, if that is the verdict. A refusal is raised."""
        message = f"Since {what} {self.reason}. {remedy}"
        if self.action is Action.REFUSE:
            raise ValueError(message)
        return [Doubt(message)] if self.action is Action.WARN else []


@dataclass(frozen=True)
class Reads:
    """What a step read, beside the counts, the coordinates and the samples."""

    library: np.ndarray | None
    #: Columns of obs.
    labels: Sequence[str | None] = ()
    #: Columns of obs, or tables in obsm.
    covariates: Sequence[str] = ()
    graph: bool = False
    #: The key of the screen whose covariates it took, and whether it took its spatial genes too.
    screen: str | None = None
    spatial_genes: bool = False


class Sources:
    """What an AnnData holds now. Each part is worked out when it is first needed, and only once."""

    def __init__(self, adata: AnnData, layout: Layout | None, layer: str | None) -> None:
        self.adata = adata
        self.layout = layout
        self.layer = layer

    @property
    def _with_counts(self) -> bool:
        """Whether the counts can be compared. Those on disk are not loaded for that alone."""
        return "matrix" in vars(self) or self._is_in_memory

    @cached_property
    def _is_in_memory(self) -> bool:
        adata = self.adata
        if 0 in adata.shape or (self.layer is None and adata.isbacked):
            return False
        return is_loaded(adata.X if self.layer is None else adata.layers.get(self.layer))

    @property
    def places(self) -> Places:
        if self.layout is None:
            return Places(self.layer)
        return Places(self.layer, self.layout.library_key, self.layout.spatial_key)

    @cached_property
    def matrix(self) -> sparse.csr_matrix:
        return load_csr(pick_matrix(self.adata, self.layer))

    @property
    def totals(self) -> np.ndarray:
        """Each unit's sum over the features that are genes."""
        return self._margins[0]

    @cached_property
    def _identity(self) -> np.ndarray:
        return fingerprints.identities(self.adata)

    @cached_property
    def _unit_keys(self) -> np.ndarray:
        """A number of 20 bits for each unit. Sums of counts weighted by these are exact."""
        return (self._identity >> np.uint64(44)).astype(np.float64) + 1

    @cached_property
    def _margins(self) -> tuple[np.ndarray, np.ndarray]:
        return margins(self.matrix, self._unit_keys, is_gene(self.adata))

    @cached_property
    def _gene_keys(self) -> np.ndarray:
        return fingerprints.hashes(self.adata.var_names).view(np.int64)

    @cached_property
    def _are_counts(self) -> bool:
        return looks_like_counts(self.matrix)

    @cached_property
    def geometry(self) -> dict[str, Any]:
        """The stamp of a thing that does not depend on the counts."""
        found: dict[str, Any] = {"n_units": self.adata.n_obs, "units": float(self._unit_keys.sum())}
        if self.layout is not None:
            sample = self.layout.sample
            sizes = np.bincount(self.layout.sample)
            squares = sum((axis - (np.bincount(sample, axis) / sizes)[sample]) ** 2 for axis in self.layout.xy.T)
            found["positions"] = float(self._unit_keys @ squares / max(np.sum(squares), 1e-300))
            found["samples"] = fingerprints.digest(np.sort(np.bincount(sample, self._unit_keys)))
        return found

    def stamp(self, reads: Reads | None = None) -> dict[str, Any]:
        """To be stored with a thing that was made from the counts, and from whatever else it ``reads``."""
        found = self.geometry | {"genes": self._gene_keys, "counts": self._margins[1][0], "raw": self._are_counts}
        if reads is None:
            return found
        labels = [name for name in (*reads.labels, self.places.library_key) if name is not None]
        return found | {
            "named": {name: self._labels(name) for name in labels},
            "covariates": {name: self._covariate(name) for name in reads.covariates},
            "library": "none" if reads.library is None else fingerprints.of_numbers(self._identity, reads.library),
            "graph": self._graph() if reads.graph else None,
            "screen": reads.screen and {"key": reads.screen} | self._screen(reads.screen, reads.spatial_genes),
        }

    def _column(self, name: str) -> pd.Series | None:
        obs = in_memory(self.adata.obs)
        return obs.get(name, obs.get(keys.safe_key(name)))

    def _labels(self, name: str) -> str | None:
        """``None`` for a column that is gone, which leaves a result as true as it was."""
        values = self._column(name)
        return None if values is None else fingerprints.of_labels(self._identity, values)

    def _covariate(self, name: str) -> str | None:
        """Of a table in obsm, or else of a column in obs."""
        if name in self.adata.obsm:
            return fingerprints.of_numbers(self._identity, entries.plain(self.adata.obsm[name]))
        values = self._column(name)
        if values is None or not is_numeric(values):
            return self._labels(name)
        return fingerprints.of_numbers(self._identity, values)

    def _partition(self, name: str) -> str | None:
        """Format 2 recorded only which units share a label."""
        if (values := self._column(name)) is None:
            return None
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        return fingerprints.digest(np.sort(np.bincount(codes, self._unit_keys)))

    def _graph(self) -> str | None:
        """One that is built here follows from its recipe and the coordinates."""
        if has_users_graph(self.adata):
            return fingerprints.of_graph(self._identity, load_csr(self.adata.obsp[keys.GRAPH]))
        if self.layout is None:
            return None
        return "{kind}, {islands}, {n_neighbors}".format(**graph_recipe(self.adata, self.layout.shape))

    def _screen(self, key: str, with_genes: bool) -> dict[str, str]:
        """The covariates that a later step takes from the screen under ``key``, and the genes that it has tested."""
        entry = entries.read_entry(self.adata, key)
        design = (entry.get("settings") or entries.read_setup(self.adata)).get("design", {})
        found = {"design": str([list(design.get("extra", [])), design.get("composition")])}
        found["design"] += "".join(
            f" {name} {design[name]}" for name in ("relative_to", "keep_outliers") if name in design
        )
        if with_genes and "pval" in entry.get("results", ()):
            found["genes"] = f"{fingerprints.hashes(entry['results'].dropna(subset='pval').index).sum():016x}"
        return found

    def judge(self, use: str, stamp: dict[str, Any] | None) -> Verdict:
        """What to do with a thing that has this stamp, for one of the uses in ``_RULES``."""
        changes = self.changes(stamp)
        verified = changes.keys() <= {Change.GENES, Change.RENAMED}
        rules = _RULES[use]
        action = next((action for needed, action in rules if needed <= changes.keys()), Action.USE)
        named = {change for needed, each in rules if each is action and needed <= changes.keys() for change in needed}
        if Change.RENAMED in named:
            named.discard(Change.GENES)
        reason = " and ".join(sorted(change.value + changes[change] for change in named))
        return Verdict(action, reason or Change.COUNTS.value, verified)

    def changes(self, stamp: dict[str, Any] | None) -> dict[Change, str]:
        """What has changed since ``stamp`` was made, each with any words that say where."""
        if not stamp or not {"n_units", "units"} <= stamp.keys():  # concatenation can leave half of a stamp
            return {Change.UNRECORDED: ""}
        found = dict.fromkeys(self._changes_of_genes(stamp), "")
        now = self.geometry
        if (stamp["n_units"], stamp["units"]) != (now["n_units"], now["units"]):
            # The other fingerprints are keyed by the units, so they cannot be compared.
            renamed = stamp["n_units"] == now["n_units"] and keys.IDENTITY not in self.adata.obsm
            return found | {Change.NAMES if renamed else Change.UNITS: ""}

        if {"samples", "positions"} <= stamp.keys() & now.keys():
            if stamp["samples"] != now["samples"]:
                found[Change.SAMPLES] = ""
            elif not np.isclose(stamp["positions"], now["positions"], rtol=1e-7):
                found[Change.POSITIONS] = ""
        if "counts" in stamp and "genes" in stamp and self._with_counts and self._counts_differ(stamp):
            found[Change.TRANSFORMED if stamp.get("raw") and not self._are_counts else Change.COUNTS] = ""
        if "library" in stamp and self._library_differs(stamp["library"], can_sum=not found):
            found[Change.LIBRARY] = ""
        if "graph" in stamp and self._graph() not in (None, stamp["graph"]):
            found[Change.GRAPH] = ""
        if "key" in (screen := stamp.get("screen", {})):
            today = self._screen(screen["key"], "genes" in screen)
            if any(screen.get(name) != value for name, value in today.items()):
                found[Change.SCREEN] = ""
        for part, fingerprint, change in (
            ("labels", self._partition, Change.LABELS),
            ("named", self._labels, Change.LABELS),
            ("covariates", self._covariate, Change.COVARIATES),
        ):
            if edited := [name for name, then in stamp.get(part, {}).items() if fingerprint(name) not in (None, then)]:
                found[change] = f" ({', '.join(map(repr, edited))})"
        return found

    def _changes_of_genes(self, stamp: dict[str, Any]) -> list[Change]:
        if "genes" not in stamp:
            return []
        gone, new = (not np.isin(a, b).all() for a, b in itertools.permutations([stamp["genes"], self._gene_keys]))
        return [Change.GENES] * (gone or new) + [Change.RENAMED] * (gone and new)

    def _counts_differ(self, stamp: dict[str, Any]) -> bool:
        sums = self._margins[1][0]
        _, then, now = np.intersect1d(stamp["genes"], self._gene_keys, return_indices=True)
        if not len(now):  # all have been renamed, so each can only be looked for among the old ones
            return not np.isin(sums.astype(np.float32), stamp["counts"].astype(np.float32)).all()
        return not np.isclose(stamp["counts"][then], sums[now], rtol=2e-7, atol=0, equal_nan=True).all()

    def _library_differs(self, then: str, can_sum: bool) -> bool:
        """Without a column of the user's, a step takes the totals. They can be compared if nothing else has changed."""
        stored = self._column(keys.LIBRARY_SIZE)
        if stored is not None:
            if is_numeric(stored) and fingerprints.of_numbers(self._identity, stored) == then:
                return False
            if not is_own_library(self.adata, stored):
                return True
        if then == "none":
            return stored is not None
        return can_sum and self._with_counts and fingerprints.of_numbers(self._identity, self.totals) != then

    @property
    def may_hold_counts(self) -> bool:
        return not self._with_counts or self._are_counts

    def holds_counts_of(self, stamp: dict[str, Any]) -> bool:
        """Once units have been dropped, the counts cannot be compared, and it is enough that they are counts."""
        return self._with_counts and self._are_counts and Change.COUNTS not in self.changes(stamp)

    def follow(self, stamp: dict[str, Any], genes: Iterable[str]) -> list[str]:
        """Today's names of some of the stamp's genes.

        A renamed one is known by its counts, and a dropped one left out.
        """
        names = self.adata.var_names
        old = pd.Series(stamp.get("counts", []), stamp.get("genes", []), dtype=float)
        found = [gene for gene in genes if gene in names]
        gone = fingerprints.hashes([gene for gene in genes if gene not in names]).view(np.int64)
        if len(gone) and self._with_counts:
            found += list(names[np.isin(self._margins[1][0], old.reindex(gone)) & ~np.isin(self._gene_keys, old.index)])
        return found

    def follow_column(self, stamp: dict[str, Any], name: str) -> str:
        """Today's name of a column of obs that is gone. A renamed one is known by its values."""
        for part, fingerprint in (("named", self._labels), ("covariates", self._covariate)):
            if (then := stamp.get(part, {}).get(name)) is not None:
                return next((other for other in self.adata.obs.columns if fingerprint(other) == then), name)
        return name

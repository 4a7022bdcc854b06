"""Where each derived thing came from, and whether it may still be used.

Whatever is stored gets a *stamp*: a cheap fingerprint of the units, labels, positions and counts behind it. When it is
read again, :meth:`Sources.judge` lists what has changed since, and the table ``_RULES`` says what follows. Nothing
else in the package decides whether something is out of date.

A fingerprint ignores what cannot matter: the order of units and genes, the storage of the matrix, the names of the
samples, and moving, turning, flipping or rescaling the coordinates.
"""

import hashlib
from collections.abc import Iterable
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
from vrmle._core.log import warn
from vrmle._data.reading.counts import looks_like_counts
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import in_memory
from vrmle._data.reading.matrix import load_csr, pick_matrix
from vrmle._data.reading.places import Places


class Change(Enum):
    UNRECORDED = "where it came from was not recorded"
    UNITS = "bins or cells have been dropped or added"
    NAMES = "the bins or cells have been renamed"
    SAMPLES = "the samples have changed"
    LABELS = "the labels have changed"
    POSITIONS = "the coordinates have changed"
    GENES = "genes have been dropped, added or renamed"
    COUNTS = "the counts have changed"
    TRANSFORMED = "the counts have been normalised"


class Action(Enum):
    USE = 1
    REBUILD = 2
    WARN = 3
    REFUSE = 4


def _any_of(action: Action, *changes: Change) -> list[tuple[set[Change], Action]]:
    return [({change}, action) for change in changes]


_GEOMETRY = (Change.UNITS, Change.SAMPLES, Change.LABELS, Change.POSITIONS)
#: For each kind of thing, the first rule whose changes have all happened decides. If none does, it is used.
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
    "table": _any_of(Action.WARN, *_GEOMETRY, Change.COUNTS),
    # A stored map travels with its bins, so it stays true of those that are left.
    "maps": _any_of(Action.WARN, Change.POSITIONS, Change.COUNTS),
    # Results that a new run adds to, or stands on.
    "earlier step": _any_of(Action.REBUILD, *_GEOMETRY, Change.COUNTS, Change.TRANSFORMED),
    # Results whose details are worked out again on demand.
    "refit": _any_of(Action.REFUSE, *_GEOMETRY, Change.COUNTS, Change.TRANSFORMED),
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

    def enforce(self, what: str, remedy: str) -> None:
        """Warn or raise, if that is the verdict."""
        message = f"Since {what} {self.reason}. {remedy}"
        if self.action is Action.REFUSE:
            raise ValueError(message)
        if self.action is Action.WARN:
            warn(message)


def _hashes(names: Iterable[Any]) -> np.ndarray:
    return pd.util.hash_array(np.asarray(names, dtype=object), categorize=False)


def digest(*arrays: np.ndarray) -> str:
    """A fingerprint of numbers in their order. They are rounded, since logarithms differ between machines."""
    found = hashlib.sha256()
    for array in arrays:
        found.update((np.round(array.astype(np.float64), 5) + 0.0).astype("<f8").tobytes())
    return found.hexdigest()[:16]


class Sources:
    """What an AnnData holds now. Each part is worked out when it is first needed, and only once."""

    def __init__(self, adata: AnnData, layout: Layout | None, layer: str | None, with_counts: bool = True) -> None:
        self.adata, self.layout, self.layer, self._with_counts = adata, layout, layer, with_counts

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
    def _unit_keys(self) -> np.ndarray:
        """A number of 20 bits for each unit, from its name. Sums of counts weighted by these are exact."""
        return (_hashes(self.adata.obs_names) >> np.uint64(44)).astype(np.float64) + 1

    @cached_property
    def _margins(self) -> tuple[np.ndarray, np.ndarray]:
        return margins(self.matrix, self._unit_keys, is_gene(self.adata))

    @cached_property
    def _gene_keys(self) -> np.ndarray:
        return _hashes(self.adata.var_names).view(np.int64)

    @cached_property
    def _are_counts(self) -> bool:
        return looks_like_counts(self.matrix)

    @cached_property
    def _geometry(self) -> dict[str, Any]:
        found: dict[str, Any] = {"n_units": self.adata.n_obs, "units": float(self._unit_keys.sum())}
        if self.layout is not None:
            sample, sizes = self.layout.sample, np.bincount(self.layout.sample)
            squares = sum((axis - (np.bincount(sample, axis) / sizes)[sample]) ** 2 for axis in self.layout.xy.T)
            found["positions"] = float(self._unit_keys @ squares / max(np.sum(squares), 1e-300))
            found["samples"] = digest(np.sort(np.bincount(sample, self._unit_keys)))
        return found

    def _partition(self, name: str) -> str:
        """Which units share a label in a column of obs."""
        codes = pd.factorize(in_memory(self.adata.obs)[name], use_na_sentinel=False)[0]
        return digest(np.sort(np.bincount(codes, self._unit_keys)))

    def stamp(self, counts: bool = True, labels: Iterable[str] = ()) -> dict[str, Any]:
        """To be stored with a derived thing. Pass ``counts=False`` for one that does not depend on them.

        ``labels`` are the columns of obs that it depends on.
        """
        if not counts:
            return dict(self._geometry)
        matrix = {"genes": self._gene_keys, "counts": self._margins[1][0], "raw": self._are_counts}
        return self._geometry | matrix | {"labels": {name: self._partition(name) for name in labels} or None}

    def judge(self, kind: str, stamp: dict[str, Any] | None, genes: Iterable[str] | None = None) -> Verdict:
        """What to do with a thing of this ``kind``. If it is about some ``genes`` only, the others may change."""
        changes = self._changes(stamp, genes) if stamp else {Change.UNRECORDED}
        verified = changes <= {Change.GENES}
        for needed, action in _RULES[kind]:
            if needed <= changes:
                reason = " and ".join(sorted(change.value for change in needed or {Change.COUNTS}))
                return Verdict(action, reason, verified)
        return Verdict(Action.USE, "", verified)

    def _changes(self, stamp: dict[str, Any], genes: Iterable[str] | None) -> set[Change]:
        changes, now = set(), self._geometry
        if "genes" in stamp and not np.array_equal(np.sort(stamp["genes"]), np.sort(self._gene_keys)):
            changes.add(Change.GENES)
        if (stamp["n_units"], stamp["units"]) != (now["n_units"], now["units"]):
            # The other fingerprints are keyed by the units' names, so they cannot be compared.
            return changes | {Change.NAMES if stamp["n_units"] == now["n_units"] else Change.UNITS}
        if "samples" in stamp and "samples" in now:
            if stamp["samples"] != now["samples"]:
                changes.add(Change.SAMPLES)
            elif not np.isclose(stamp["positions"], now["positions"], rtol=1e-7):
                changes.add(Change.POSITIONS)
        labels = {name: then for name, then in stamp.get("labels", {}).items() if name in self.adata.obs}
        if any(self._partition(name) != then for name, then in labels.items()):
            changes.add(Change.LABELS)
        if "counts" in stamp and self._with_counts and self._counts_differ(stamp, genes):
            changes.add(Change.TRANSFORMED if stamp["raw"] and not self._are_counts else Change.COUNTS)
        return changes

    def _counts_differ(self, stamp: dict[str, Any], genes: Iterable[str] | None) -> bool:
        wanted = self._gene_keys if genes is None else _hashes(list(genes)).view(np.int64)
        _, then, now = np.intersect1d(stamp["genes"], self._gene_keys, return_indices=True)
        same = np.isclose(stamp["counts"][then], self._margins[1][0, now], rtol=2e-7, atol=0, equal_nan=True)
        return not same[np.isin(self._gene_keys[now], wanted)].all()

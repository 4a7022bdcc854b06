"""How much of a gene's behaviour in one cell type a leak can explain. docs/within.md has the method.

A leak has two parts. The *seen* one comes from the neighbours in the section. The *unseen* one comes from cells above
and below it, and shows in the gene's *companions*: the other genes that are at home in the same type. Either part can
hold only what its sources have, where they are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vrmle._core.linalg.margins import column_sums
from vrmle._core.stats.spillover import Leak, without_levels

#: A gene may leak up to this many times as readily as the genes on which the leak was measured.
MOST_SCALE = 2.5
#: A gene is foreign to a type if its share there is under this part of its share at home.
FOREIGN_RATIO = 0.25
#: Genes under this ratio are companions.
_COMPANION_RATIO = 0.5
#: Other types are a gene's home only if together they hold this part of the type's own counts of it, within reach.
_LEAST_SUPPLY = 0.25
#: The spatial correlation that the companions' counts must have with what the neighbours are expected to leak.
_LEAST_AGREEMENT = 0.5
#: The companions' share in this quantile of the neighbourhoods is the type's own, and no leak.
_CLEAN_QUANTILE = 0.1


@dataclass(frozen=True)
class Homes:
    """Where each gene is at home: the other type that is richest in it, of those that have enough of it to give."""

    kind: np.ndarray
    #: Its share in the type at hand, over its share there.
    ratio: np.ndarray
    #: Its share in each type that is richer in it than the type at hand, and zero in the others: (types, genes).
    richer: np.ndarray

    @classmethod
    def of(cls, shares: np.ndarray, number: int, totals: np.ndarray, leak: Leak) -> "Homes":
        """``shares`` is (types, genes), and ``totals`` are the counts of type ``number``."""
        others = np.where(np.arange(len(shares))[:, None] == number, 0, shares)
        genes = np.arange(shares.shape[1])
        richest_first = np.argsort(-others, axis=0, kind="stable")
        supply = leak.supply[richest_first, genes]
        # Take the richest types until they have enough between them. The one that has most is the home.
        is_needed = np.cumsum(supply, axis=0) - supply <= _LEAST_SUPPLY * totals
        kind = richest_first[np.where(is_needed, supply, -1).argmax(axis=0), genes]
        return cls(kind, shares[number] / np.maximum(others[kind, genes], 1e-300), others * (others > shares[number]))


@dataclass(frozen=True)
class Suspects:
    """The seen and the unseen leak of some genes. Each array has those two as its first axis."""

    #: What each changes in the bins' counts at a scale of one: (2, bins, genes).
    effects: np.ndarray
    #: The share of the gene's counts that each brings at that scale, and the largest scale that is possible.
    shares: np.ndarray
    limits: np.ndarray


class Guard:
    """For one type's bins, which hold ``own`` and are neighbours in ``graph``."""

    def __init__(
        self,
        leak: Leak,
        shares: np.ndarray,
        number: int,
        own: sparse.csr_matrix,
        library: np.ndarray,
        level: np.ndarray,
        graph: sparse.csr_matrix,
    ) -> None:
        self.leak = leak
        self._library = library
        self._level = level
        self._graph = graph
        self.homes = homes = Homes.of(shares, number, column_sums(own)[0], leak)
        companions = np.flatnonzero(homes.ratio < _COMPANION_RATIO)
        by_home = sparse.csr_matrix(
            (np.ones(len(companions)), (companions, homes.kind[companions])), shares.shape[::-1]
        )
        #: The companions' pooled counts by their home, (bins, types).
        self._load = (own @ by_home).toarray()
        self._companion_ratio = shares[number] @ by_home / np.maximum(np.diag(shares @ by_home), 1e-300)
        # A load counts as a leak only if it rises near the cells that it would come from. Otherwise it may be a
        # program.
        load = self._centred(self._load)
        leaked = self._centred((leak.counts @ by_home).toarray())
        sizes = np.maximum(self._products(load, load), 0) * np.maximum(self._products(leaked, leaked), 0)
        self._is_leak = (sizes > 0) & (self._products(load, leaked) > _LEAST_AGREEMENT * np.sqrt(sizes))
        #: Each gene's likely source: its home if it is foreign, or else a type that gives much of it and is rich in it.
        self.source = np.where(homes.ratio < FOREIGN_RATIO, homes.kind, (leak.by_source * shares).argmax(axis=0))

    def suspects(self, genes: np.ndarray, own: np.ndarray, leaked: np.ndarray) -> Suspects:
        """``own`` and ``leaked`` are the counts and the expected leaks of ``genes``, as (bins, genes)."""
        total = np.maximum(own.sum(axis=0), 1e-300)
        supply = self.leak.supply[:, genes]
        unseen, unseen_counts = self._unseen(genes, own)
        brought = np.array([leaked.sum(axis=0), unseen_counts])
        # No more can have leaked than the sources hold, or than the type holds itself.
        available = np.minimum([supply.sum(axis=0), (supply * (self.homes.richer[:, genes] > 0)).sum(axis=0)], total)
        limits = np.minimum(available / np.maximum(brought, 1e-300), MOST_SCALE)
        limits[0] = np.maximum(limits[0], 1)  # the seen leak was measured at that scale
        return Suspects(np.array([self._seen(own, leaked), unseen]), brought / total, limits)

    def largest_likely(self, genes: np.ndarray, own: np.ndarray, leaked: np.ndarray) -> np.ndarray:
        """Twice what each leak would be if the gene leaked as others do, where that is possible: (2, bins, genes).

        A leak that raises the companions by some factor raises a gene that is less foreign than they are by less. A
        companion itself has more to prove: whatever it shares with the others may have leaked, seen neighbours or not.
        """
        suspects = self.suspects(genes, own, leaked)
        ratio = self.homes.ratio[genes]
        in_proportion = self._companion_ratio[self.homes.kind[genes]] / np.maximum(ratio, 1e-9)
        seen, unseen = (
            suspects.effects * np.minimum(suspects.limits, 2 * np.array([np.ones(len(genes)), in_proportion]))[:, None]
        )
        shared = without_levels(self._following(genes, own), self._library, np.zeros(len(own), dtype=np.intp))
        supply = (self.leak.supply[:, genes] * (self.homes.richer[:, genes] > 0)).sum(axis=0)
        has_source = supply >= _LEAST_SUPPLY * own.sum(axis=0)
        return np.array([seen, np.where((ratio < _COMPANION_RATIO) & has_source, 2 * shared, unseen)])

    def _following(self, genes: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The counts that each gene would have if it rose and fell with its companions."""
        companions = self._load[:, self.homes.kind[genes]] - own * (self.homes.ratio[genes] < _COMPANION_RATIO)
        return companions * (own.sum(axis=0) / np.maximum(companions.sum(axis=0), 1e-9))

    def _seen(self, own: np.ndarray, leaked: np.ndarray) -> np.ndarray:
        """A leak adds the neighbours' counts of a gene, and takes the place of some of the cell's own."""
        own_counts = np.maximum(own.sum(axis=0) - leaked.sum(axis=0), 0)
        own_library = max(self._library.sum() - self.leak.library.sum(), self._library.sum() / 10)
        return leaked - np.outer(self.leak.library, own_counts / own_library)

    def _unseen(self, genes: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a gene would gain in each bin if it followed its companions above their baseline, and in all."""
        following = self._following(genes, own) * (
            (self.homes.ratio[genes] < 1) & self._is_leak[self.homes.kind[genes]]
        )
        depth_around = self._library + self._graph @ self._library
        share_around = (following + self._graph @ following)[depth_around > 0] / depth_around[depth_around > 0, None]
        baseline = np.outer(self._library, np.quantile(share_around, _CLEAN_QUANTILE, axis=0))
        within_reach = self.leak.around @ self.homes.richer[:, genes]
        excess = np.minimum(following - baseline, within_reach)
        return excess, np.maximum(excess.sum(axis=0), 0)

    def of_pattern(self, genes: np.ndarray, own: np.ndarray, leaked: np.ndarray) -> dict[str, np.ndarray]:
        """How much of each gene leaked in, and how much of its pattern is left without that."""
        suspects = self.suspects(genes, own, leaked)
        pattern = self._centred(own)
        effects = [self._centred(effect) for effect in suspects.effects]
        with np.errstate(invalid="ignore", divide="ignore"):
            scales = self._best_scales(pattern, effects, suspects.limits)
            left = pattern - scales[0] * effects[0] - scales[1] * effects[1]
            whole = self._products(pattern, pattern)
            remaining = self._products(left, left)
            # Where a leak explains a pattern that is beyond doubt, the pattern also tells how large the leak is.
            explains = (remaining < whole / 2) & (whole > 3 * self._error(pattern))
            fitted = np.where(explains, (scales * suspects.shares).sum(axis=0), 0)
            mean_share = own.sum(axis=0) / self._library.sum()
            return {
                "spillover": np.where(mean_share > 0, np.minimum(np.maximum(suspects.shares[0], fitted), 1), np.nan),
                "pattern_left": np.clip(remaining / whole, 0, 1),
                "cv_left": np.sqrt(np.maximum(remaining, 0) / (self._library @ self._graph @ self._library))
                / mean_share,
                "z_left": remaining / self._error(left),
            }

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return without_levels(values, self._library, self._level)

    def _products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Over pairs of neighbours, so that counting noise cancels."""
        return (a * (self._graph @ b)).sum(axis=0)

    def _error(self, values: np.ndarray) -> np.ndarray:
        """Of their products with themselves, if they had no pattern."""
        return np.sqrt(2 * self._products(values**2, values**2))

    def _best_scales(self, pattern: np.ndarray, effects: list[np.ndarray], limits: np.ndarray) -> np.ndarray:
        """The multiples of ``effects``, up to their ``limits``, that leave least of ``pattern``."""
        gram = np.array([[self._products(a, b) for b in effects] for a in effects])
        gradient = np.array([self._products(a, pattern) for a in effects])
        scales = np.zeros(limits.shape)
        for k in list(range(len(effects))) * 20:  # coordinate descent
            best = scales[k] + (gradient[k] - (gram[k] * scales).sum(axis=0)) / gram[k, k]
            scales[k] = np.where(gram[k, k] > 0, np.clip(best, 0, limits[k]), 0)
        return scales

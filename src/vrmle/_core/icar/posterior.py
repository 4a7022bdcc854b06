"""The posterior of u and β at given variances."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vrmle._core.icar.conditional import NO_NOISE, Conditional
from vrmle._core.icar.model import Model
from vrmle._core.icar.solver import Residuals, Solver, Source
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.simd import GROUP, LANES, aligned_zeros
from vrmle._core.mapper import Mapper, serial

#: Up to this many responses, factoring at each one's own ratio is cheaper than inverting at every node.
_FEW = 16
#: Responses that are sorted together. A block drawn from a longer stretch of a sparse matrix is slow to gather.
_SORTED = 512


@dataclass(frozen=True)
class Posterior:
    """Means and variances, a column for each response. Units are in the graph's order."""

    u: np.ndarray
    u_variance: np.ndarray
    beta: np.ndarray
    beta_variance: np.ndarray


class Means:
    """The posterior means of a block of responses, summed over ratios."""

    def __init__(self, model: Model, residuals: Residuals) -> None:
        self._model = model
        self._residuals = residuals
        self._field = aligned_zeros(model.graph.n_units, LANES)
        self._slopes = np.zeros((model.slopes.width, LANES))

    def add(self, conditional: Conditional, mix: np.ndarray) -> None:
        if not mix.any():
            return
        padded = np.zeros((GROUP, LANES))
        padded[:, : mix.shape[1]] = mix
        conditional.add_means(self._residuals.block, padded, self._field, self._slopes)

    def finish(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """u and β of the first ``count`` responses."""
        model = self._model
        slopes = self._slopes[:, :count]
        field = self._field[:, :count] - model.whole_slopes @ slopes
        levels = model.levels.dot(field)
        field -= model.levels @ levels
        return field, self._residuals.beta[:, :count] + model.slopes_to_beta @ slopes + model.levels_to_beta @ levels


def _ratios(noise: np.ndarray, spatial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ, and σ²ₑ with the stand-in for zero."""
    noise = np.maximum(noise, NO_NOISE * spatial)
    return np.divide(noise, spatial, out=np.full(len(noise), np.inf), where=spatial > 0), noise


def exact_posterior(model: Model, residuals: Residuals, noise: np.ndarray, spatial: np.ndarray) -> Posterior:
    """Factor at each response's own ratio. At most GROUP responses, all or none of them with σ²ᵤ = 0."""
    ratios, noise = _ratios(noise, spatial)
    conditional = Conditional(model, np.resize(ratios, GROUP))
    return _mixed(model, residuals, conditional, conditional.variances(), np.eye(GROUP, len(ratios)), noise)


def _mixed(
    model: Model,
    residuals: Residuals,
    conditional: Conditional,
    variances: tuple[np.ndarray, np.ndarray],
    mix: np.ndarray,
    noise: np.ndarray,
) -> Posterior:
    means = Means(model, residuals)
    means.add(conditional, mix)
    u, beta = means.finish(len(noise))
    return Posterior(u, variances[0].T @ (mix * noise), beta, variances[1].T @ (mix * noise))


#: Takes the posterior of the responses with the given indices. Called from several threads.
Sink = Callable[[np.ndarray, Posterior], None]


def posteriors(
    solver: Solver, source: Source, sink: Sink, noise: np.ndarray, spatial: np.ndarray, mapper: Mapper, batch: int
) -> None:
    """Hand ``sink`` the posterior of every response whose variances are not NaN, ``batch`` responses at a time."""
    model = solver.model
    for on_boundary in (noise == 0, spatial == 0):
        if on_boundary.any():
            _on_boundary(model, source, sink, np.flatnonzero(on_boundary), noise, spatial, mapper)
    interior = np.flatnonzero((noise > 0) & (spatial > 0))
    if len(interior) <= _FEW:

        def run(group: np.ndarray) -> None:
            sink(group, exact_posterior(model, source(group), noise[group], spatial[group]))

        (mapper if solver.factors.are_kept else serial)(run, split(interior, GROUP))
    else:
        _interpolated(solver, source, sink, interior, noise, spatial, mapper, batch)


def _on_boundary(
    model: Model, source: Source, sink: Sink, which: np.ndarray, noise: np.ndarray, spatial: np.ndarray, mapper: Mapper
) -> None:
    """Responses on one boundary share their ratio."""
    ratios, noise = _ratios(noise, spatial)
    conditional = Conditional(model, np.full(GROUP, ratios[which[0]]))
    variances = conditional.variances()

    def run(block: np.ndarray) -> None:
        mix = np.eye(GROUP, 1) * np.ones(len(block))
        sink(block, _mixed(model, source(block), conditional, variances, mix, noise[block]))

    mapper(run, split(which, LANES))


def _interpolated(
    solver: Solver,
    source: Source,
    sink: Sink,
    which: np.ndarray,
    noise: np.ndarray,
    spatial: np.ndarray,
    mapper: Mapper,
    batch: int,
) -> None:
    """Means, and variances at unit scale, are analytic in the position too."""
    position, scale = solver.interval.locate(noise, spatial)
    of_u, of_beta = node_variances(solver, mapper)

    def run(blocks: list[np.ndarray]) -> None:
        mixes = [solver.nodes.local_weights(position[block]) for block in blocks]
        means = mapper(lambda block: Means(solver.model, source(block)), blocks)

        def add(job: tuple[int, dict[int, Conditional]]) -> None:
            b, wave = job
            for group, conditional in wave.items():
                means[b].add(conditional, mixes[b][group * GROUP : (group + 1) * GROUP])

        def finish(b: int) -> None:
            u, beta = means[b].finish(len(blocks[b]))
            weights = mixes[b] * scale[blocks[b]]
            sink(blocks[b], Posterior(u, of_u.T @ weights, beta, of_beta.T @ weights))

        for wave in solver.factors.waves(mapper):
            mapper(add, [(b, wave) for b in range(len(blocks))])
        mapper(finish, range(len(blocks)))

    # Responses at like positions use the same nodes, so a block of them skips the rest.
    for stretch in split(which, max(batch, _SORTED)):
        for part in split(stretch[np.argsort(position[stretch], kind="stable")], batch):
            run(split(part, LANES))


def node_variances(solver: Solver, mapper: Mapper) -> tuple[np.ndarray, np.ndarray]:
    """The variances of u and of β at unit scale, a row for each node."""
    groups = [
        variances for wave in solver.factors.waves(mapper) for variances in mapper(Conditional.variances, wave.values())
    ]
    of_u, of_beta = (np.concatenate(part) * solver.node_noise[:, None] for part in zip(*groups, strict=True))
    return of_u, of_beta

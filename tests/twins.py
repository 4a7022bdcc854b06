"""Plain dense versions of what the package does quickly, written from the formulas. None imports vrmle."""

import numpy as np
from scipy import linalg, optimize, sparse, stats


def laplacian(adjacency):
    dense = sparse.csr_matrix(adjacency).toarray()
    return np.diag(dense.sum(axis=1)) - dense


def pseudo_inverse(adjacency):
    return np.linalg.pinv(laplacian(adjacency), rcond=1e-11, hermitian=True)


def typical_variance(adjacency):
    diagonal = np.diag(pseudo_inverse(adjacency))
    return np.exp(np.log(diagonal[diagonal > 1e-10]).mean())


def restricted_loglik(y, X, adjacency, noise, spatial, weights=None):
    """The textbook formula, for a connected graph and a positive noise variance."""
    weights = np.ones(len(y)) if weights is None else weights
    seen = ~np.isnan(y) & (weights > 0)
    V = spatial * pseudo_inverse(adjacency)[np.ix_(seen, seen)] + np.diag(noise / weights[seen])
    y, X, inverse = y[seen], X[seen], np.linalg.inv(V)
    information = X.T @ inverse @ X
    residual = y - X @ np.linalg.solve(information, X.T @ inverse @ y)
    determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    return -((len(y) - X.shape[1]) * np.log(2 * np.pi) + determinants + residual @ inverse @ residual) / 2


class Reml:
    """Error contrasts that diagonalise V, with a free level for each piece of the graph."""

    def __init__(self, X, adjacency, weights=None):
        weights = np.ones(len(X)) if weights is None else weights
        self.seen = weights > 0
        self.root = np.sqrt(weights[self.seen])
        piece = sparse.csgraph.connected_components(adjacency)[1]
        fixed = np.hstack([X / np.linalg.norm(X, axis=0), np.eye(piece.max() + 1)[piece]])
        contrasts = linalg.null_space((fixed[self.seen] * self.root[:, None]).T, rcond=1e-10)
        field = pseudo_inverse(adjacency)[np.ix_(self.seen, self.seen)] * np.outer(self.root, self.root)
        self.spectrum, rotation = np.linalg.eigh(contrasts.T @ field @ contrasts)
        self.contrasts = contrasts @ rotation

    def profile(self, y):
        """The log-likelihood, up to a constant, and the total variance, as functions of σ²ᵤ/(σ²ᵤ + σ²ₑ)."""
        squares = (self.contrasts.T @ (self.root * y[self.seen])) ** 2

        def at(share):
            variances = 1 - share + share * self.spectrum
            total = np.mean(squares / variances)
            slope = (self.spectrum - 1) / variances @ (squares / variances / total - 1)
            return -(len(squares) * np.log(total) + np.log(variances).sum()) / 2, total, slope

        return at

    def fit(self, y):
        """σ²ₑ, σ²ᵤ and the likelihood ratio against σ²ᵤ = 0."""
        at = self.profile(y)
        grid = np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-14, 14, 120))), [1]])
        slopes = np.array([at(share)[2] for share in grid])
        peaks = [
            optimize.brentq(lambda share: at(share)[2], grid[i], grid[i + 1], xtol=1e-16)
            for i in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
        ]
        best = max([0, 1, *peaks], key=lambda share: at(share)[0])
        return at(best)[1] * (1 - best), at(best)[1] * best, 2 * (at(best)[0] - at(0)[0])


class Paper:
    """The paper's variational problem on the sum-to-zero subspace, for a connected graph with nothing held out."""

    def __init__(self, y, X, R):
        self.y, self.X, self.R = y, X, R
        self.n, self.p = X.shape
        self.P = np.eye(self.n) - X @ np.linalg.pinv(X)
        self.H = linalg.null_space(np.ones((1, self.n)))

    def posterior(self, noise, spatial):
        H = self.H
        covariance = H @ np.linalg.inv(H.T @ (self.P / noise + self.R / spatial) @ H) @ H.T
        return covariance @ self.P @ self.y / noise, covariance

    def squares(self, mean, covariance):
        residual = self.y - mean
        return np.array(
            [
                residual @ self.P @ residual + np.sum(self.P * covariance),
                mean @ self.R @ mean + np.sum(self.R * covariance),
            ]
        )

    def elbo(self, mean, covariance, noise, spatial):
        """With the constants that the paper drops, under a flat prior on β."""
        H, variances, sizes = self.H, np.array([noise, spatial]), np.array([self.n - self.p, self.n - 1])
        determinants = [np.linalg.slogdet(m)[1] for m in (H.T @ covariance @ H, H.T @ self.R @ H, self.X.T @ self.X)]
        expected = sizes @ np.log(2 * np.pi * variances) + self.squares(mean, covariance) @ (1 / variances)
        return (np.dot(determinants, [1, 1, -1]) + (self.n - 1) * (1 + np.log(2 * np.pi)) - expected) / 2

    def ascend(self, noise, spatial, steps):
        """The printed algorithm: the ELBO after each step, and the last variances and q."""
        trace = []
        for _ in range(steps):
            q = self.posterior(noise, spatial)
            noise, spatial = self.squares(*q) / [self.n - self.p, self.n - 1]
            trace.append(self.elbo(*q, noise, spatial))
        return np.array(trace), (noise, spatial), q

    def divergence(self, q, p):
        H = self.H
        gap, ratio = H.T @ (q[0] - p[0]), np.linalg.solve(H.T @ p[1] @ H, H.T @ q[1] @ H)
        distance = gap @ np.linalg.solve(H.T @ p[1] @ H, gap)
        return (np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1] + distance) / 2


def joint_posterior(y, X, adjacency, noise, spatial, weights):
    """Means and standard deviations of β and u from the mixed-model equations. X has one intercept."""
    H = linalg.null_space(np.ones((1, len(y))))
    p, weights = X.shape[1], np.where(np.isnan(y), 0, weights)
    to_effects, both = linalg.block_diag(np.eye(p), H), np.hstack([X, H])
    precision = both.T * weights @ both / noise
    precision[p:, p:] += H.T @ laplacian(adjacency) @ H / spatial
    covariance = np.linalg.inv(precision)
    mean = to_effects @ np.linalg.solve(precision, both.T @ (weights * np.nan_to_num(y)) / noise)
    sd = np.sqrt(np.diag(to_effects @ covariance @ to_effects.T))
    return mean[:p], sd[:p], mean[p:], sd[p:]


def response(bins, kind="log1p"):
    """Each gene's response, and the weights."""
    sums, library = bins.X.toarray().astype(float), bins.obs["library_size"].to_numpy(float)
    if kind == "log1p":
        values, weights = np.log1p(sums / bins.obs["n_cells"].to_numpy()[:, None]), np.ones(len(sums))
    else:
        values, weights = sums / np.maximum(library, 1)[:, None], library / library[library > 0].mean()
    values = values - np.average(values, axis=0, weights=weights)
    return values / np.sqrt(weights @ values**2 / ((weights > 0).sum() - 1)), weights


def count_fit(adjacency, counts, exposure, dispersion, prior_counts=0.5, power=1.0):
    """The count model on a connected graph, by a generic optimiser and a root finder: log rate, variance and τ."""
    R, n = laplacian(adjacency), len(counts)
    rate = counts.sum() / exposure.sum()
    S, E = (counts + prior_counts / n) / dispersion, (exposure * rate + prior_counts / n) / dispersion

    def mode(tau):
        def loss(u):
            return E @ np.exp(u) - S @ u + tau * u @ R @ u / 2, E * np.exp(u) - S + tau * R @ u

        def hessian(u):
            return np.diag(E * np.exp(u)) + tau * R

        u = optimize.minimize(loss, np.zeros(n), jac=True, hess=hessian, method="trust-exact", tol=1e-9).x
        return u, np.linalg.inv(hessian(u))

    def score(log_tau):
        """Twice the derivative of the restricted likelihood with its prior, at fixed weights."""
        tau = np.exp(log_tau)
        u, covariance = mode(tau)
        return n - 1 - tau * u @ R @ u - tau * np.trace(covariance @ R) - 2 * power

    tau = np.exp(optimize.brentq(score, -4, 12, xtol=1e-8))
    u, covariance = mode(tau)
    return u + np.log(rate), np.diag(covariance), tau


def contrast(counts, library, design, adjacency, ratios, tiles_of):
    """The slope of the design's last column and its p-value, written out as in the manual."""
    y, w, dense = counts / library, library / library.mean(), adjacency.toarray()
    laplacian, n = np.diag(dense.sum(axis=1)) - dense, len(y)
    df = np.linalg.matrix_rank(laplacian) - design.shape[1]

    def fitted(ratio):
        smoother = np.linalg.solve(np.diag(w) + ratio * laplacian, np.diag(w))
        precision = w[:, None] * (np.eye(n) - smoother)
        gram = design.T @ precision @ design
        beta = np.linalg.solve(gram, design.T @ precision @ y)
        residual = y - design @ beta
        squares = residual @ precision @ residual
        determinants = np.linalg.slogdet(np.diag(w) + ratio * laplacian)[1] + np.linalg.slogdet(gram)[1]
        deviance = df * np.log(squares) + determinants - (df + design.shape[1]) * np.log(ratio)
        return deviance, ratio, smoother, np.linalg.inv(gram)[-1], beta[-1], residual, squares

    _, ratio, smoother, inverse, slope, residual, squares = min(map(fitted, ratios), key=lambda each: each[0])
    x = design @ inverse / inverse[-1]

    def terms(r):
        steps = np.subtract.outer(smoother @ x, smoother @ x) * np.subtract.outer(smoother @ r, smoother @ r)
        return w * (x - smoother @ x) * (r - smoother @ r) + ratio * (dense * steps).sum(axis=1) / 2

    tile = tiles_of(terms(x))
    information, scores = np.bincount(tile, terms(x), 16), np.bincount(tile, terms(residual), 16)
    error = np.sqrt(15 / 16 * ((scores / (information.sum() - information)) ** 2).sum())
    by_tiles = 2 * stats.t.sf(abs(slope) / error, information.sum() ** 2 / (information**2).sum() - 1)
    return slope, max(by_tiles, 2 * stats.t.sf(abs(slope) / np.sqrt(squares / df * inverse[-1]), df))

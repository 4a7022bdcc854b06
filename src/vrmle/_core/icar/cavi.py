"""The paper's coordinate ascent, iterate for iterate, without its n × n matrices."""

import numpy as np

from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.result import IcarFit, assemble

#: The paper's stopping rule can be met by crawling. Further below the maximum than this is not convergence.
_STALLED = 0.01


def fit_cavi(
    likelihood: Likelihood, *, tol: float = 1e-10, max_iter: int = 10_000, init: np.ndarray | None = None
) -> IcarFit:
    """Steps (a) and (b) set q to the exact posterior, where the ELBO is ℓ. By Fisher's identity the traces in
    steps (c) and (d) are then ``σ²(k + 2 ∂ℓ/∂log σ²)``, with k = n - p and n - r, so a step needs only ∇ℓ.
    """
    variances = likelihood.start if init is None else init
    dimensions = likelihood.dimensions
    trace: list[float] = []
    stopped = False
    while len(trace) < max_iter and not stopped:
        determinants, quadratic, d_determinants, d_quadratic = likelihood.parts(variances)
        growth = -(d_determinants + d_quadratic) / dimensions
        previous = variances
        variances = variances * (1 + growth)
        trace.append((dimensions @ (growth - np.log1p(growth)) - determinants - quadratic) / 2)
        stopped = len(trace) > 1 and abs(trace[-1] - trace[-2]) < tol
    converged = stopped and likelihood.optimum.elbo[0] - trace[-1] < _STALLED
    posterior = likelihood.posterior(previous)
    return assemble(likelihood, variances, posterior, trace[-1], converged, elbo_trace=np.array(trace))

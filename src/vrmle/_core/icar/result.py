"""What every estimator returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vrmle._core.icar.estimates import boundary_status, spatial_fraction
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.posterior import Posterior


@dataclass(frozen=True, kw_only=True, eq=False)
class IcarFit:
    """The result of :func:`fit_icar`. The numbers are NaN when ``status`` is ``"constant"``."""

    #: Noise variance σ²ₑ = 1/τᵧ, for a unit of weight one.
    sigma2_e: float
    #: Spatial variance σ²ᵤ = 1/τᵤ.
    sigma2_u: float
    #: Coefficients of the columns of ``X``.
    beta: np.ndarray
    #: Their standard errors.
    beta_se: np.ndarray
    #: Posterior mean of the random effect. It sums to zero.
    u: np.ndarray = field(repr=False)
    #: Its posterior standard deviation, which includes the uncertainty of β.
    u_sd: np.ndarray = field(repr=False)
    #: ``X @ beta + u``, on held-out units too.
    fitted: np.ndarray = field(repr=False)
    #: The ELBO or log-likelihood, with all its constants.
    elbo: float
    #: ``ok``, ``no_noise``, ``no_spatial``, ``not_converged`` or ``constant``.
    status: str
    #: The spatial share of the variance that the covariates leave.
    spatial_fraction: float
    #: Twice the gain in ``elbo`` over the model with σ²ᵤ = 0.
    lr_stat: float
    #: 95% intervals by field name: profile likelihood for ``vrmle``, credible for ``bayes``.
    intervals: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    #: The ELBO after each step of ``cavi`` or ``lowrank``; otherwise ``None``.
    elbo_trace: np.ndarray | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the method reached its optimum. Both boundaries count."""
        return self.status in ("ok", "no_noise", "no_spatial")


def constant_fit(n_units: int, n_columns: int) -> IcarFit:
    numbers: dict[str, Any] = dict.fromkeys(["sigma2_e", "sigma2_u", "elbo", "spatial_fraction", "lr_stat"], np.nan)
    numbers |= {name: np.full(n_columns, np.nan) for name in ("beta", "beta_se")}
    numbers |= {name: np.full(n_units, np.nan) for name in ("u", "u_sd", "fitted")}
    return IcarFit(status="constant", **numbers)


def assemble(
    likelihood: Likelihood, variances: np.ndarray, posterior: Posterior, elbo: float, converged: bool, **extras: Any
) -> IcarFit:
    """Put a sparse estimator's answer back in the caller's order."""
    model = likelihood.model
    optimum = likelihood.optimum
    position = model.graph.position
    beta = posterior.beta[:, 0]
    noise, spatial = map(float, variances)
    extras.setdefault("spatial_fraction", spatial_fraction(noise, spatial, likelihood.solver.typical_variance))
    return IcarFit(
        sigma2_e=noise,
        sigma2_u=spatial,
        beta=beta,
        beta_se=np.sqrt(np.maximum(posterior.beta_variance[:, 0], 0)),
        u=posterior.u[position, 0],
        u_sd=np.sqrt(np.maximum(posterior.u_variance[position, 0], 0)),
        fitted=(model.design @ beta + posterior.u[:, 0])[position],
        elbo=float(elbo),
        status=boundary_status(variances[0], variances[1]).item() if converged else "not_converged",
        lr_stat=float(optimum.lr_stat[0] + 2 * (elbo - optimum.elbo[0])),
        **extras,
    )

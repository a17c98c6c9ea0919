"""A model with what was inferred from it: all that tables, checks, plots and reports need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, suggestion
from bayestf.core.records import Estimate, Sample
from bayestf.data.alignment import Alignment
from bayestf.data.drivers import AnyDriver
from bayestf.data.panel import DriverBlock
from bayestf.inference.estimate import hyper_cov
from bayestf.inference.spread import NormalSpread, SampledSpread, Spread
from bayestf.regression.conditional import Conditional
from bayestf.regression.model import Regression

_SAMPLE_NAMES = {
    "nuts": "NUTS",
    "residual": "residual bootstrap",
    "parametric": "parametric bootstrap",
    "case": "case bootstrap",
    "hessian": "Hessian draws",
}


@dataclass(frozen=True, eq=False)
class Fitted:
    alignment: Alignment
    model: Regression
    estimate: Estimate
    """The penalized fit. Draws have one too: residuals, tests and cross-validation come from it."""
    sample: Sample | None = None

    @property
    def response(self) -> str:
        return self.alignment.description.formula.response.name

    @property
    def names(self) -> list[str]:
        """Of the drivers."""
        return list(self.model.panel.design.slices)

    def resolve(self, name: str | None) -> str:
        """A driver's name, which may be left out where there is only one."""
        if name is None and len(self.names) == 1:
            return self.names[0]
        if name not in self.names:
            start = "Name a driver." if name is None else f"The model has no driver {name!r}."
            raise BayestfError(f"{start} The first argument is a driver's name. {suggestion(name or '', self.names)}")
        return str(name)

    def driver(self, name: str) -> AnyDriver:
        return self.alignment.description.drivers[self.names.index(name)]

    def block(self, name: str) -> DriverBlock:
        return self.model.panel.design.drivers[self.names.index(name)]

    def point_fit(self) -> "Fitted":
        return replace(self, sample=None)

    def band_name(self, band: str | None = None) -> str:
        if self.sample is None:
            return "frequentist" if band == "frequentist" else "Bayesian"
        refitted = self.sample.refit and self.sample.kind != "hessian"
        return _SAMPLE_NAMES[self.sample.kind] + (", refitted" if refitted else "")

    def spread(self, band: str | None = None) -> Spread:
        """The uncertainty of the latent vector."""
        if self.sample is not None:
            if band is not None:
                raise BayestfError("Draws have one band, their own. band= belongs to a Fit.")
            return SampledSpread(self.sample.latent.reshape(-1, self.sample.latent.shape[-1]))
        require_choice("band", band or "bayesian", ("bayesian", "frequentist"))
        cov = self.estimate.frequentist_cov if band == "frequentist" else self.estimate.bayesian_cov
        return NormalSpread(self.estimate.mean, cov)

    def curve_spread(self, name: str, band: str | None = None, *, per_sd: bool = False) -> Spread:
        spread = self.spread(band).select(self.model.panel.design.slices[name])
        return spread.scaled(self.block(name).sd()) if per_sd else spread

    @property
    def hypers_vary(self) -> bool:
        """Whether the draws include uncertainty in smoothing and variances."""
        return self.sample is not None and (self.sample.kind == "nuts" or self.sample.refit)

    @cached_property
    def hyper_draws(self) -> Array:
        """(draws, hyperparameters), or one row for a fit."""
        hyper = self.estimate.hyper if self.sample is None or not self.hypers_vary else self.sample.hyper
        return hyper.reshape(-1, hyper.shape[-1])

    @cached_property
    def reported_draws(self) -> dict[str, Array]:
        """The hyperparameters as users see them, for each of `hyper_draws`."""
        rows = [self.model.reported(z) for z in self.hyper_draws]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    @cached_property
    def hyper_cov(self) -> Array:
        return hyper_cov(self.model, self.estimate.criterion, self.estimate.hyper)

    @cached_property
    def conditional(self) -> Conditional:
        return self.model.given(self.estimate.hyper)

    @property
    def uncertainty(self) -> str:
        """What the intervals allow for, in words."""
        widened = self.sample is None and self.model.shrinks and self.estimate.criterion in ("reml", "ml")
        if self.hypers_vary or widened:
            return "coefficients, curves, smoothing and error variances" + (" (to first order)" * widened)
        return "coefficients and curves, with smoothing and error variances held at their estimates"

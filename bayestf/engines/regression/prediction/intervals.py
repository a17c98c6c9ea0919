"""The ways to make a fit's intervals of Holmes, Ward and Scheuerell's chapter, apart from the bootstraps."""

import math
import numbers
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtr, ndtri, stdtrit

from bayestf.core.errors import BayestfError, collected_warnings, require_choice
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference.estimate import estimate, estimate_at, optimum
from bayestf.engines.regression.prediction.means import predict
from bayestf.engines.requests import PredictOptions
from bayestf.inference.bootstrap import collect, draw_in_batches, warn_of
from bayestf.inference.runs import Piece, Run
from bayestf.numerics.likelihood import prior_cov

METHODS = ("normal", "t", "hessian", "corrected")
_LARGEST_FACTOR = 30.0


def predict_by_method(fitted: Fitted, asked: PredictOptions) -> pd.DataFrame:
    method, sigma, level = asked.method, asked.sigma, asked.level
    if fitted.sample is not None:
        raise BayestfError("Draws have one kind of interval, their own. method= and sigma= belong to a Fit.")
    _require_normal(fitted)
    require_choice("method", method or "normal", METHODS if sigma is None else ("normal",))
    model, width, said = fitted.model, ndtri((1 + level) / 2), "normal quantiles"
    if (method == "t" or sigma is not None) and not model.has_one_variance:
        raise BayestfError('sigma= and method="t" need independent errors with one variance. Use method="corrected".')
    if method == "hessian":
        fitted = replace(fitted, posterior=estimate_at(model, "ml", optimum(model, "ml").z, widen=True))
        said = "the numerical Hessian at the maximum-likelihood estimate"
    table = predict(fitted, asked)
    if method == "t" or sigma is not None:
        spare, weights = len(model.panel.y) - fitted.latent.edf, model.panel.design.weights
        if sigma is None:
            sigma = math.sqrt((fitted.conditional.errors**2 * (1 if weights is None else weights)).sum() / spare)
            width, said = stdtrit(spare, (1 + level) / 2), f"Student's t with {spare:.4g} degrees of freedom"
        elif isinstance(sigma, numbers.Real) and 0 < sigma < math.inf:
            said = f"normal quantiles, with sigma known to be {sigma:g}"
        else:
            raise BayestfError(f"sigma must be a positive number, not {sigma!r}.")
        table["se"] *= sigma / math.sqrt(fitted.conditional.values.cov[0, 0])
    elif method == "corrected":
        width *= (factor := correction(fitted, asked, 2000, 0, Run(progress=True)))
        said = f"normal quantiles times {factor:.3f}, which gave the right coverage in simulations"
    table["lower"], table["upper"] = table["estimate"] - width * table["se"], table["estimate"] + width * table["se"]
    table.attrs["uncertainty"] = f"{table.attrs['uncertainty'].partition(' They allow')[0]} They are from {said}."
    return table


def _require_normal(fitted: Fitted) -> None:
    fitted.model.require_integrable("method=", ", sigma= or the correction")
    if fitted.model.distribution:
        raise BayestfError("method=, sigma= and the correction are for normal errors. Use sample(), or a bootstrap.")


def correction(fitted: Fitted, asked: PredictOptions, n: int, seed: int | None, run: Run) -> float:
    """By how much normal intervals must be widened to hold their level, on average over the rows, in data simulated
    from the fit. The chapter matches mean widths, which falls short; this matches coverage.

    Given a data set's residuals, the error of its prediction is normal around the difference that estimating the
    variances made, with the variance that known ones give (Kackar and Harville, 1984). So each simulation gives a
    probability of coverage, and not just a yes or no.
    """
    _require_normal(fitted)
    if fitted.model.nonlinear_terms:
        raise BayestfError("The correction needs a model that is linear in its curves. Use bootstrap(refit=True).")
    predict(fitted, asked)  # what is wrong with the new rows is said once, here
    shifts, widths, discarded = draw_in_batches(partial(_simulated, fitted, asked), n, 10, seed, run, "Simulating")
    warn_of(discarded)
    widths = widths * ndtri((1 + asked.level) / 2)
    if not widths.size:
        return 1.0

    def surplus(factor: float) -> float:
        return float(np.mean(ndtr(factor * widths - shifts) - ndtr(-factor * widths - shifts))) - asked.level

    if surplus(_LARGEST_FACTOR) < 0:
        raise BayestfError(
            "No one factor corrects these intervals: in many data sets simulated from the fit, a variance is estimated "
            "as zero, and the intervals have hardly any width. Use sample()."
        )
    return scipy.optimize.brentq(surplus, 0, _LARGEST_FACTOR)


def _simulated(fitted: Fitted, asked: PredictOptions, size: int, rng: np.random.Generator) -> Piece:
    model, fit, given = fitted.model, fitted.posterior, fitted.at_mode
    flat, smoothing = model.reduction.n_flat, model.parameters.smoothing(fit.hyper)

    def one() -> tuple[np.ndarray, np.ndarray]:
        latent = given.latent(
            np.append(
                given.mean[:flat], prior_cov.times(prior_cov.root(given.prior), rng.standard_normal(len(given.prior)))
            )
        )
        noise = model.errors.simulate(given.values, rng, 1) + given.random.on_rows(given.random.from_prior(rng, 1))
        panel = replace(model.panel, y=model.panel.design @ latent + model.panel.design.offset + noise[:, 0])
        again = model.changed(panel)
        known = again.changed(smoothing=smoothing) if smoothing else again
        z = known.space.working(model.space.values(fit.hyper))
        estimated = estimate(again, fit.criterion, fit.covariance)
        at_truth = estimate_at(known, fit.criterion, z, widen=False)
        mean, se = predict(replace(fitted, model=again, posterior=estimated), asked).to_numpy().T[:2]
        best, least = predict(replace(fitted, model=known, posterior=at_truth, known=True), asked).to_numpy().T[:2]
        return (mean - best)[least > 0] / least[least > 0], se[least > 0] / least[least > 0]

    with collected_warnings():
        return collect(one, size, "use sample()")

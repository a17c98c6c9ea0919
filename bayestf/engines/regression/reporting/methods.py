"""The paragraph that a paper's methods section needs."""

from collections.abc import Iterator

import numpy as np

from bayestf.core.errors import count, joined
from bayestf.core.records import is_explicit
from bayestf.core.version import __version__
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import Lags, Window, step_word
from bayestf.data.drivers.windows import has_open_start
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.reporting.text import approximation_words, criterion_name, hyper_priors, matern_words
from bayestf.inference.crossval import CrossValidation
from bayestf.reporting.drivers.prose import stretch_words
from bayestf.reporting.words import band_name

_CRITERIA = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "gcv": "generalized cross-validation",
    "cv": "leave-one-out cross-validation",
}


def methods(fitted: Fitted, skill: CrossValidation | None, opening: str | None = None) -> str:
    first, *others = _model_sentences(fitted)
    return " ".join([opening or first, *others, _inference_methods(fitted), *_analysis_sentences(fitted, skill)])


def _model_sentences(fitted: Fitted) -> Iterator[str]:
    model, panel, description = fitted.model, fitted.model.panel, fitted.alignment.description
    sizes = f"{len(panel.y):,} observations"
    if description.series:
        sizes += f" of {panel.shape[1]} series"
    if fitted.timed:
        sizes += f" in {count(panel.shape[0], 'period')}, {panel.period_labels[0]} to {panel.period_labels[-1]}"
    method = "additive regression" if fitted.smooths else "regression"
    if fitted.posterior.draws is not None:
        method = "Bayesian regression with transfer functions (after Hansen, Chan and Stenseth)"
    elif any(curve.prior and curve.name in fitted.drivers for curve in model.curves):
        method = "penalized regression with smooth transfer functions (Hansen, Chan and Stenseth)"
    yield f"We modelled {worded(fitted.response)} ({sizes}) by {method}, in bayestf {__version__}."

    terms = description.formula.term_names[: len(description.formula.terms)]
    if panel.intercepts:
        terms.append("an intercept for each series" if fitted.alignment.own_intercepts else "an intercept")
    terms += [
        f"the smooth {name} ({smooth.describe(model.settings.chosen)})" for name, smooth in fitted.smooths.items()
    ]
    terms += [offset.name for offset in description.formula.offsets]
    terms += [f"the random effects {term.term}" for term in model.effects]
    if terms:
        yield f"The model included {joined(terms)}."
    for name in fitted.drivers:
        yield _driver_methods(fitted, name)
        if parts := [part.describe({}) for part in panel.design.parts if part.driver == name]:
            yield f"It had {joined(parts)}, as a penalized tensor product that shrinks towards the plain curve."
        if name in model.variations:
            yield f"It had {model.variations[name].describe()} (Hansen, 2006)."
        if name in model.loadings:
            yield f"That curve was multiplied by {model.loadings[name].describe()}."
    if model.distribution:
        yield f"The response was {model.distribution.words}, with the {fitted.link.name} link."
    if description.weights:
        yield f"Rows were weighted by {description.weights}."
    if model.errors.size:
        serial = ", and first-order autoregressive between periods" if model.settings.ar1 else ""
        if model.errors.shared_ar1:
            serial += ", with one correlation for what the series shared and another for their departures from it"
        yield f"{'Latent errors' if model.distribution else 'Errors'} were {_error_words(model)}{serial}."
    if model.layout.replicates:
        yield "Replicates of a period and series shared a random effect."


def _analysis_sentences(fitted: Fitted, skill: CrossValidation | None) -> Iterator[str]:
    timed = [term for term in fitted.model.panel.design.drivers.values() if term.shows_timing]
    if timed:
        yield "A window's dates are where the curve kept a quarter of its peak, with intervals from the draws."
    if len(fitted.drivers) > len(timed):
        yield "Windows are the stretches where a 95% band, simultaneous unless stated, excludes zero."
    if fitted.model.curves:
        yield (
            "Each curve was tested against zero with an averaged Bayes factor, calibrated by simulation under the "
            "model without it."
        )
    if fitted.model.varying and not fitted.alignment.description.until:
        yield (
            "Variation between the series' curves was tested by the largest of several score statistics, calibrated "
            "by a parametric bootstrap of the model with a common curve."
        )
    if skill:
        yield (
            f"Skill was measured by {skill.folds}-fold cross-validation, holding out whole "
            f"{fitted.model.units.kind}s and estimating the smoothing again in each fold."
        )


def _error_words(model: Regression) -> str:
    if model.spatial:
        return f"normal and correlated in space ({matern_words(model.spatial)}), after Fang and Chan"
    arma = model.settings.arma
    return f"normal and ARMA({arma.p}, {arma.q})" if arma else model.errors.structure.words


def _driver_methods(fitted: Fitted, name: str) -> str:
    driver, curve, how = fitted.driver(name), fitted.model.panel.design.drivers[name], []
    if driver.transform:
        how.append(f"transformed as {driver.transform}")
    if driver.anomalies:
        how.append("as departures from its mean for the date")
    if isinstance(driver, Window | Lags) and driver.resolved_step != driver.record.step:
        how.append(f"as {driver.resolved_step}ly {driver.aggregate}s")
    if driver.times:
        how.append(f"multiplied by {worded(driver.times)}")
    if has_open_start(driver):
        how.append("without effect before each history began, whose length had an effect of its own")
    elif driver.outside == "zero":
        how.append("taken as zero before each history began")
    if driver.gaps == "interpolate":
        how.append(f"with gaps of up to {driver.longest_interpolated} steps interpolated")
    if driver.gaps == "climatology":
        how.append("with gaps filled by the mean for the date")
    subject, size = f"{worded(name)} ({joined(how)})" if how else worded(name), len(curve.labels)
    return (
        f"The driver {subject} entered {stretch_words(driver, slice(0, size))}, "
        f"with one weight for each of {count(size, step_word(driver))}, {curve.methods(fitted.model.settings.chosen)}, "
        f"and {' and '.join(dict.fromkeys(driver.ends))} ends."
    )


def _inference_methods(fitted: Fitted) -> str:
    sample, posterior = fitted.sample, fitted.posterior
    if sample is not None and sample.rhat is not None and sample.ess is not None:
        chains, draws = sample.latent.shape[:2]
        priors = "; ".join(hyper_priors(fitted.model))
        how = "with the coefficients integrated out, and the curves were then drawn exactly"
        how = "together with the coefficients, curves and latent effects" if fitted.model.distribution else how
        how = f"the No-U-Turn sampler {how}"
        if is_explicit(sample):
            flat = "wide normal" if sample.proper else "flat"
            how = f"PyMC, together with the coefficients and curves, whose unpenalized parts had {flat} priors"
        elif sample.sampler == "Gibbs":
            how = f"Hamiltonian steps within a Gibbs sampler of the curves{approximation_words(fitted)}"
        rhat = f"≤ {np.ceil(1000 * sample.rhat.max()) / 1000:.3f}" if np.isfinite(sample.rhat).all() else "undefined"
        return (
            f"Smoothing and variance parameters (priors: {priors or 'none'}) were sampled by "
            f"{how} ({count(chains, 'chain')} of "
            f"{draws:,} draws; R-hat {rhat}, effective sample size ≥ "
            f"{int(sample.ess.min())}, {count(int(sample.stats['diverging'].sum()), 'divergence')})."
        )
    if posterior.draws is not None:
        return (
            f"Estimates and bands come from {len(posterior.draws):,} draws of four short Markov chains"
            f"{approximation_words(fitted)}, and allow for uncertainty in the {fitted.allows_for}."
        )
    smooth = any(curve.prior for curve in fitted.model.curves)
    text = f"{'Smoothing was chosen' if smooth else 'The model was fitted'} by {_CRITERIA[posterior.criterion]}"
    if fitted.model.distribution:
        text = text.replace(_CRITERIA["gcv"], criterion_name(fitted)) + ", with Laplace's approximation"
    elif posterior.covariance:
        text += f", in turn with the covariance by {_CRITERIA[posterior.covariance]}"
    elif posterior.doubts:
        text += " counted over periods, with the errors held at their restricted maximum likelihood estimate"
    elif fitted.model.shrinks and posterior.criterion in ("reml", "ml"):
        text += " with a weak prior on the signal-to-noise ratio"
        if fitted.is_averaged:
            text += ", and each curve was then averaged over the posterior of its smoothing and length"
    if fixed := fitted.model.settings.smoothing:
        text += f", except that λ was fixed ({', '.join(f'{name}: {value:g}' for name, value in fixed.items())})"
    bands = "a normal approximation to the posterior"
    if sample is not None:
        bands = f"{sample.latent.shape[1]:,} draws ({band_name(fitted.sample)}, by {sample.unit})"
    return f"{text}. Bands come from {bands}, and allow for uncertainty in the {fitted.allows_for}."

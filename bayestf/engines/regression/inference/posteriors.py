"""A regression's posterior: by an optimiser and NUTS or, where curves are sampled, by Gibbs sampling."""

from dataclasses import replace
from functools import partial

from bayestf.core.records import Sample
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.generalized.posterior import JointPosterior
from bayestf.engines.regression.inference import gibbs
from bayestf.engines.regression.inference.estimate import estimate
from bayestf.engines.regression.inference.sampled_fit import sampled_estimate
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import at_mean_of
from bayestf.inference import nuts
from bayestf.inference.posterior import Posterior
from bayestf.inference.runs import Run


def fit(
    model: Regression, criterion: str = "reml", covariance: str | None = None, *, rough: bool = False
) -> tuple[Posterior, Regression]:
    """With the model that its results read. A `rough` fit by short chains has a third of their draws."""
    if not model.sampled_terms:
        return estimate(model, criterion, covariance), model
    posterior = sampled_estimate(model, rough=rough)
    return posterior, completed(model, posterior)


def completed(model: Regression, posterior: Posterior) -> Regression:
    """Given the mean of any curves that it cannot integrate out."""
    return model if posterior.draws is None else at_mean_of(model, posterior.draws)


def sample(model: Regression, best: Posterior, options: nuts.Options, seed: int | None, run: Run) -> Sample:
    """`best` is the model's fit."""
    if best.draws is not None:
        return gibbs.sample(model, best.draws, options, seed, run)
    joint = partial(JointPosterior, model) if isinstance(model, Generalized) else None
    moved = model.for_sampling()
    found = nuts.sample(moved, options, seed, run, joint=joint)
    return replace(found, hyper=moved.usual_hyper(found.hyper))

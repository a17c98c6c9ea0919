"""The way between a state-space posterior and the free variables of its explicit graph."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.graph_options import variable_name
from bayestf.core.hyper import free_values, working_values
from bayestf.core.records import Sample
from bayestf.engines.imported import Imported
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.model.graph import padding_of
from bayestf.engines.statespace.model.starts import starting_point
from bayestf.engines.statespace.model.statespace import States, StateSpace
from bayestf.inference.runs import each_draw
from bayestf.numerics.kalman.filter import Kalman, along
from bayestf.numerics.linalg import scores_given
from bayestf.terms.scores import effect_scores


def graph_draws(model: StateSpace, sample: Sample) -> dict[str, Array]:
    if "state_scores" in sample.free:
        return sample.free
    z, drawn = np.apply_along_axis(model.working.of, -1, sample.hyper), model.split_latent(sample.latent)
    found = sample.free | free_values(model.space, z) | each_draw(_Scores(model), sample.hyper, sample.latent)
    for name, term in model.forcing.terms.items() if model.forcing else ():
        if term.variation:
            departures = drawn[term.variation.name] - drawn[name][..., None, :]
            found |= each_draw(effect_scores(term.variation, model.space), z, departures)
    return found


class _Scores:
    """Those of one draw's states and common curves."""

    def __init__(self, model: StateSpace) -> None:
        example = starting_point(model)
        self._model, self._plain = model, model.assembly.with_forcing(None)
        self._paddings = [padding_of(cov) for cov in (self._plain.system(example).Q, self._plain.system(example).V0)]
        self._first = model.kalman(example).states().mean[0]

    def __call__(self, rng: np.random.Generator, theta: Array, latent: Array) -> dict[str, Array]:
        model, system, drawn = self._model, self._plain.system(theta), self._model.split_latent(latent)
        states, found = drawn["states"], self._of_curves(theta, drawn)
        of_steps, of_start = (
            np.linalg.cholesky(cov + padding) * present
            for cov, (padding, present) in zip((system.Q, system.V0), self._paddings, strict=True)
        )
        before = np.vstack([system.x0[0, :, 0], states[:-1]])[..., None]
        shocks = states - (along(system.B, len(states)) @ before + along(system.U, len(states)))[..., 0]
        if model.forcing:
            shocks -= model.forcing.entering(model.forcing.windows, drawn)
        scores = scores_given(along(of_steps, len(states)), shocks, rng)
        if model.tinitx:
            scores[0], initial = (
                rng.standard_normal(len(states[0])),
                scores_given(of_start[0], states[0] - before[0, :, 0], rng),
            )
        else:
            initial, scores[0] = np.split(
                scores_given(np.hstack([system.B[0] @ of_start[0], of_steps[0]]), shocks[0], rng), 2
            )
        return found | {
            "state_scores": scores,
            "initial_scores": initial[None],
            "initial_offsets": states[0] - self._first,
        }

    def _of_curves(self, theta: Array, drawn: dict[str, Array]) -> dict[str, Array]:
        model, found = self._model, dict[str, Array]()
        if model.forcing is None:
            return found
        means, z = model.assembly.curve_priors(theta).means, model.working.of(theta)[model.driver_places]
        for name, term in model.forcing.terms.items():
            if term.prior:
                root = term.penalized.T @ term.common(z[model.forcing.slices[name]]).root
                found[f"{variable_name(name)}_scores"] = np.linalg.solve(
                    root, (drawn[name] - means[name]) @ term.penalized
                )
        return found


def with_draws(fitted: StateFitted, draws: Imported) -> StateFitted:
    model, z = fitted.model, working_values(fitted.model.space, draws.shape, draws.take)
    curves = draws.joined(list(map(variable_name, model.curves_in_theta)))
    found = each_draw(partial(_aligned, fitted), z, curves, draws.joined(list(map(variable_name, model.latent_shapes))))
    job = partial(_loglik_given_states if draws.is_entangled else _loglik_given_other_steps, model)
    loglik = each_draw(job, found["theta"], found["latent"], draws.added(model.data.y.shape))["loglik"]
    sample = draws.sample(found["theta"], found["latent"], np.arange(found["theta"].shape[2]) < len(model.names))
    free = {} if model.mirrors else sample.free  # some of them may have been turned over
    return fitted.with_posterior(sample=replace(sample, unit="step", unit_loglik=loglik, free=free))


def _aligned(fitted: StateFitted, rng: np.random.Generator, z: Array, curves: Array, latent: Array) -> dict[str, Array]:
    """One draw, with each state whose sign is arbitrary turned as in the fit."""
    model, theta = fitted.model, fitted.model.working(z)[0]
    if (turned := model.aligned(theta, fitted.posterior.hyper)) is not theta:
        signs = np.sign((fitted.loadings(turned) * fitted.loadings(theta)).sum(axis=0))
        latent = (latent.reshape(-1, len(signs)) * signs).ravel()
    return {"theta": np.append(turned, curves), "latent": latent}


def _loglik_given_other_steps(
    model: StateSpace, rng: np.random.Generator, theta: Array, latent: Array, added: Array
) -> dict[str, Array]:
    return {"loglik": States(model.with_y(model.data.y - added), theta).unit_loglik()}


def _loglik_given_states(
    model: StateSpace, rng: np.random.Generator, theta: Array, latent: Array, added: Array
) -> dict[str, Array]:
    system = model.assembly.with_forcing(None).system(theta)
    errors = model.data.y - added - system.observe(model.split_latent(latent)["states"][..., None])
    noise_alone = system._replace(Z=0 * system.Z, A=0 * system.A, diffuse=False)
    return {"loglik": Kalman(noise_alone, errors).left_out()[np.isfinite(errors).any(axis=1)]}

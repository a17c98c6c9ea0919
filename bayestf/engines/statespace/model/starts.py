"""Values of θ to start from, and the check that the data can tell all of θ apart."""

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count, listing
from bayestf.engines.statespace.model.statespace import StateSpace
from bayestf.numerics.linalg import blas_threads

_MEANS = ("A", "U", "x0", "C", "D")


def starting_point(model: StateSpace, rng: np.random.Generator | None = None) -> Array:
    """A plain guess, or with `rng` a random one. The likelihood is quadratic in the means, which are solved for."""
    y, x, theta = model.scales.series, model.scales.states, np.zeros(len(model.names))

    def variances(sizes: Array) -> Array:
        return np.diag(sizes**2 * (0.3 if rng is None else np.exp(rng.uniform(-5.5, 0.5, len(sizes)))))

    targets = {
        "R": variances(y),
        "Q": variances(x),
        "V0": variances(x),
        "Z": _loadings(model),
        "B": 0.7 * np.eye(len(x)),
    }
    if rng is not None:
        targets["Z"] = rng.normal(0, 0.5, (len(y), len(x))) * y[:, None] / x
        persistence = np.diag(rng.uniform(-0.3, 1, len(x)))
        targets["B"] = persistence + rng.normal(0, 0.1 / len(x), (len(x),) * 2) * x[:, None] / x
    for key, target in targets.items():
        theta[model.slices[key]] = model.matrices[key].nearest(target)
    places = model.blocks.variances
    theta[places] = np.maximum(theta[places], 1e-3 * model.scales.units[places])
    if model.forcing:
        z = np.concatenate([term.start(rng) for term in model.forcing.terms.values()])
        theta[model.driver_places] = list(model.of_drivers.values(z).values())
    means = mean_places(model)
    steps, slope = np.eye(len(theta))[means] * model.units, model.loglik(theta)[1]
    bend = curvature_along(model, theta, steps)
    if np.isfinite(bend).all() and np.isfinite(slope).all():
        theta += np.linalg.lstsq(bend, steps @ slope)[0] @ steps
    return theta


def curvature_along(model: StateSpace, theta: Array, steps: Array) -> Array:
    """Minus that of the log-likelihood, along rows of `steps` in which it is quadratic."""
    slope = model.loglik(theta)[1]
    return np.reshape([(slope - model.loglik(theta + step)[1]) @ steps.T for step in steps], (len(steps), len(steps)))


def mean_places(model: StateSpace) -> Index:
    """Of the parameters that the likelihood is quadratic in."""
    places = np.r_[(*(model.slices[key] for key in _MEANS), model.driver_places)].astype(int)
    return places[~model.is_smoothing[places]]


def _loadings(model: StateSpace) -> Array:
    """The principal components, turned so that they are zero above the diagonal."""
    y, x = model.scales.series, model.scales.states
    if not model.matrices["Z"].labels or len(x) > len(y):
        return 0.5 * y[:, None] / x
    centred = np.nan_to_num(model.data.y - np.nanmean(model.data.y, axis=0)) / y
    values, vectors = np.linalg.eigh(centred.T @ centred)
    leading = (vectors * np.sqrt(np.abs(values) / (values[-1] + 1e-300) + 1e-3))[:, ::-1][:, : len(x)]
    return 0.5 * np.linalg.qr(leading.T).R.T * y[:, None] / x


def require_identified(model: StateSpace) -> None:
    """At a general θ, the scores of simulated data span as many directions as the information matrix does."""
    size, rng, y = len(model.names), np.random.default_rng(0), model.data.y
    if model.observed <= size:
        raise BayestfError(
            f"Too few observations: {model.observed} cannot determine {count(size, 'parameter')}. Share some, as with "
            'Q="diagonal and equal".'
        )
    with blas_threads(0), np.errstate(all="ignore"):
        theta = starting_point(model, rng)
        if model.diffuse and not model.kalman(theta).start_is_determined:
            raise BayestfError(
                'With V0="diffuse" the data must determine every first state, and here some state, or a combination '
                "of them, never reaches the series. Take it out, or give V0 numbers."
            )
        if not np.isfinite(model.loglik(theta)[0]):
            raise BayestfError(_impossible(model))
        theta[model.slices["x0"]] += rng.normal(size=size)[model.slices["x0"]] * model.scales.units[model.slices["x0"]]
        system = model.kalman(theta).generator
        scores = [model.assembly.loglik(theta, system.simulate(len(y), rng)[1] + 0 * y)[1] for _ in range(size + 5)]
    if not size or not np.isfinite(scores).all():
        return
    norms = np.linalg.norm(sized := (np.array(scores) * model.units)[:, ~model.is_smoothing], axis=0)
    _, singular, directions = np.linalg.svd(sized / np.maximum(norms, 1e-3), full_matrices=False)
    names = np.array(model.names)[~model.is_smoothing]
    in_null_space = (directions[singular < 1e-8] ** 2).sum(axis=0) > 1e-6
    if tied := list(names[in_null_space]):
        keys = " and ".join(dict.fromkeys(name.partition(".")[0] for name in tied))
        change = "change together" if len(tied) > 1 else "change"
        raise BayestfError(
            f"The model is not identified in {keys}: {listing(tied, 8)} can {change} "
            "without changing the likelihood. Fix some at a number, or share a name."
        )


def _impossible(model: StateSpace) -> str:
    if model.tinitx:
        return (
            "The data are impossible under this model. With tinitx=1 and zeros in both V0 and R, x0 must equal the "
            "first observation: use tinitx=0, or give V0 a variance."
        )
    return (
        "The data are impossible under this model: the zeros in R and Q leave some series, or a combination of them, "
        "without any variance. Give R a variance. If R has one, B makes the states overflow."
    )

"""The priors of a regression's coefficients and curves in PyMC, in coordinates that samplers move easily in."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graphs import Shifted, Whitened, dims, no_prior_draws, one_by_one
from bayestf.core.priors import Normal
from bayestf.engines.regression.model.variables import Variable
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.roughness import CurveBasis


class Normals:
    """Independent priors. One that is None is flat."""

    def __init__(self, priors: Sequence[Normal | None]) -> None:
        self.mu = np.array([prior.mu if prior else 0.0 for prior in priors])
        self.precision = np.array([prior.sigma**-2 if prior else 0.0 for prior in priors])
        self._constant = np.array([-np.log(prior.sigma) - LOG_2PI / 2 if prior else 0.0 for prior in priors])

    def logp(self, value: Tensor) -> Tensor:
        return self._constant - 0.5 * self.precision * (value - self.mu) ** 2

    def draw(self, name: str, rng: np.random.Generator) -> Array:
        if not self.precision.all():
            raise no_prior_draws(name)
        return rng.normal(self.mu, self.precision**-0.5)


def coefficients(
    name: str, priors: Normals, shift: Tensor, information: Array, centred: Array, dimensions: tuple[str, ...] | None
) -> Tensor:
    """Shaped as `information` is, and likely to lie near `shift`. A `centred` one's prior is of the gap from there."""
    shape = information.shape

    def logp(value: Tensor, shift: Tensor) -> Tensor:
        return priors.logp(value - centred * shift).reshape(shape)

    def draw(rng: np.random.Generator, shift: Array) -> Array:
        return priors.draw(name, rng).reshape(shape) + centred * shift

    def random(shift: Array, *, rng: np.random.Generator, size: tuple[int, ...] | None) -> Array:
        shifts = np.broadcast_to(shift, size or shape)
        return np.reshape([draw(rng, own) for own in shifts.reshape(-1, *shape)], shifts.shape)

    return pm.CustomDist(
        name,
        shift + np.zeros(shape),
        logp=logp,
        random=random,
        support_point=lambda rv, size, shift: shift + pt.zeros_like(shift),
        transform=Shifted((information + priors.precision.reshape(shape)) ** -0.5),
        dims=dimensions,
    )


def unpenalized_curve(variable: Variable, basis: Array, information: Array, flat: Normals) -> Tensor:
    amounts = coefficients(f"{variable.name}_polynomial", flat, 0.0, information, np.zeros(len(information)), None)
    return pm.Deterministic(variable.name, pt.dot(basis, amounts), dims=dims(*variable.coords))


def penalized_curve(variable: Variable, basis: CurveBasis, transform: Whitened, cov: Tensor, flat: Normals) -> Tensor:
    """ψ, whose prior is normal with this covariance along the penalized shapes, and `flat` along the others."""
    size, n_penalized = basis.penalized.shape
    n_apart = transform.basis.shape[1] - n_penalized
    if n_apart + n_penalized < size:
        raise BayestfError(f"The explicit graph needs a basis that spans all curves of {variable.name!r}.")
    is_dense = cov.ndim == 2

    def logp(psi: Tensor, precision: Tensor, diagonal: Tensor) -> Tensor:
        def weighted(vector: Tensor) -> Tensor:
            return pt.dot(precision, vector) if is_dense else precision * vector

        along = pt.dot(psi - basis.flat @ flat.mu, basis.penalized)
        logdet = 2 * pt.log(pt.diag(pt.linalg.cholesky(precision))).sum() if is_dense else pt.log(precision).sum()
        density = 0.5 * (logdet - pt.dot(along, weighted(along)) - n_penalized * LOG_2PI)
        if n_apart or not basis.flat.size:
            return density + flat.logp(pt.dot(psi, basis.flat)).sum()
        # With a zero end the level is a mix of penalized shapes, and is integrated out of their prior.
        level = basis.flat[:, 0] @ basis.penalized
        weight = pt.dot(level, weighted(level)) + flat.precision[0]
        gain = pt.dot(along, weighted(level)) ** 2 / weight - pt.log(weight) + LOG_2PI
        return density + 0.5 * gain + flat.logp(flat.mu)[0]

    def draw(rng: np.random.Generator, precision: Array, diagonal: Array) -> Array:
        scores = rng.standard_normal(n_penalized)
        along = np.linalg.solve(np.linalg.cholesky(precision).T, scores) if is_dense else scores / np.sqrt(precision)
        return basis.flat @ flat.draw(variable.name, rng) + basis.penalized @ along

    precision = pt.specify_shape(pt.linalg.inv(cov) if is_dense else 1 / cov, (n_penalized,) * cov.ndim)
    diagonal = pt.concatenate([flat.precision[:n_apart], pt.diag(precision) if is_dense else precision])
    return pm.CustomDist(
        variable.name,
        precision,
        pt.specify_shape(diagonal, size),
        logp=logp,
        random=one_by_one(draw),
        support_point=lambda rv, shape, precision, diagonal: pt.zeros_like(diagonal),
        signature="(p,p),(d)->(d)" if is_dense else "(p),(d)->(d)",
        transform=transform,
        dims=dims(*variable.coords),
    )

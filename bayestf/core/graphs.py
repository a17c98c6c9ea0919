"""PyMC building blocks: an Op around a NumPy likelihood, priors, and well-scaled random variables."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayestf.core import priors
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper
from bayestf.core.names import variable_name


class WithGradient(Op):
    """A function of arrays that returns a scalar and its gradient in each of them."""

    def __init__(self, function: Callable[..., Sequence[Any]]) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(tensor.type() for tensor in tensors)])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        try:
            with np.errstate(all="ignore"):
                results = self.function(*inputs)
        except (np.linalg.LinAlgError, ArithmeticError):
            results = [-np.inf, *map(np.zeros_like, inputs)]
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result, dtype="float64", order="C")

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * gradient for gradient in outputs[1:]]

    L_op = pullback  # its name under PyMC 5


def dims(*names: str) -> tuple[str, ...]:
    """Inside a named model, dimensions carry its name, since its siblings may label them otherwise."""
    model = pm.modelcontext(None).name
    return tuple(f"{model}_{name}" if model else name for name in names)


def hyper_variable(hyper: Hyper, dimension: str | None) -> Any:
    """The hyperparameter as a named variable with its prior. A vector of correlations is of partial ones."""
    name = variable_name(hyper.name)
    shaped = {"dims": dimension} if dimension else {"shape": hyper.size or ()}
    match hyper.prior:
        case priors.Flat():
            return pm.Flat(name, **shaped)
        case priors.Normal(mu, sigma):
            return pm.Normal(name, mu, sigma, **shaped)
        case priors.LogNormal(mu, sigma):
            return pm.LogNormal(name, mu, sigma, **shaped)
        case priors.HalfNormal(sigma):
            return pm.HalfNormal(name, sigma, **shaped)
        case priors.HalfStudentT(nu, sigma):
            return pm.HalfStudentT(name, nu, sigma, **shaped)
        case priors.SquaredHalfStudentT(nu, sigma):
            return pm.Deterministic(name, pm.HalfStudentT(f"{name}_sd", nu, sigma, **shaped) ** 2)
        case priors.LogUniform(lower, upper):
            logarithm = pm.Uniform(f"{name}_logarithm", math.log(lower), math.log(upper), **shaped)
            return pm.Deterministic(name, pt.exp(logarithm), dims=dimension)
        case priors.LKJ() as prior:
            shapes = prior.shapes(hyper.size or 1)
            return 2 * pm.Beta(f"{name}_partial", shapes, shapes, **shaped) - 1
        case priors.Beta(alpha, beta) if hyper.size:
            return hyper.lowest + (1 - hyper.lowest) * pm.Beta(f"{name}_partial", alpha, beta, **shaped)
        case priors.Beta(alpha, beta):
            return pm.Deterministic(name, hyper.lowest + (1 - hyper.lowest) * pm.Beta(f"{name}_place", alpha, beta))
    raise BayestfError(f"The prior of {hyper.name!r}, {hyper.prior}, has no PyMC form.")


def working(hyper: Hyper, value: Any) -> Any:
    """`Hyper.working` for a variable."""
    if hyper.prior.kind == "coefficient":
        return value / hyper.unit
    return pt.log(value) if hyper.prior.kind == "positive" else pt.log(value - hyper.lowest) - pt.log1p(-value)


def correlation_factor(partial: Any, size: int) -> Any:
    """The Cholesky factor of the matrix that has these partial correlations."""
    below = pt.set_subtensor(pt.zeros((size, size))[np.tril_indices(size, -1)], partial)
    return (below + np.eye(size)) * pt.exp(pt.dot(0.5 * pt.log1p(-(below**2)), np.triu(np.ones((size, size)), 1)))


def stable_polynomial(name: str, partial: Any, order: int, sign: int = 1) -> Any:
    """A polynomial's coefficients from its partial autocorrelations, by Durbin and Levinson's recursion."""
    coefficients: list[Any] = []
    for k in range(order):
        mirrored = zip(coefficients, coefficients[::-1], strict=True)
        coefficients = [own - partial[k] * mirror for own, mirror in mirrored] + [partial[k]]
    return pm.Deterministic(variable_name(name), sign * pt.stack(coefficients)) if order else np.zeros(0)


class Shifted(Transform):
    """x = shift + scale · value, where the shift is the variable's parameter. Samplers move the value."""

    name = "scaled"
    ndim_supp = 0

    def __init__(self, scale: Array) -> None:
        self.scale = scale

    def forward(self, x: Any, *inputs: Any) -> Any:
        return (x - inputs[-1]) / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-1] + self.scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(self.scale)


class Whitened(Transform):
    """ψ = basis · value / √(precision + information), where the prior precision's diagonal is ψ's last parameter.

    That is non-centred for the shapes that the data say little about, and centred for the others.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, basis: Array, information: Array) -> None:
        self.basis, self.information = basis, information

    def forward(self, curve: Any, *inputs: Any) -> Any:
        return pt.dot(curve, self.basis) * pt.sqrt(inputs[-1] + self.information)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(value / pt.sqrt(inputs[-1] + self.information), self.basis.T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -0.5 * pt.log(inputs[-1] + self.information).sum(axis=-1)

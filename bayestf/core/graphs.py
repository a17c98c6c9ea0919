"""PyMC building blocks: an Op around a NumPy likelihood, priors, and well-scaled random variables."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayestf.core import priors
from bayestf.core.arrays import Array, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import ADDED, DEPENDENT, KEY, PREDICTOR, PROPER, variable_name
from bayestf.core.hyper import Hyper, free_variable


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


class Pointwise(Op):
    """The `size` terms of a log-likelihood, whose sum `total` gives faster and with its gradient.

    Samplers need only the sum, so a rewrite keeps the terms out of their graphs.
    """

    def __init__(self, terms: Callable[..., Array], size: int, total: WithGradient) -> None:
        self.terms, self.size, self.total = terms, size, total

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, self.total.make_node(*inputs).inputs, [pt.vector(shape=(self.size,), dtype="float64")])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        try:
            outputs[0][0] = self.terms(*inputs)
        except (np.linalg.LinAlgError, ArithmeticError):
            outputs[0][0] = np.full(self.size, -np.inf)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        check = CheckAndRaise(BayestfError, "Only the sum of the periods' log-likelihoods has a gradient.")
        weight = check(cotangents[0][0], pt.eq(cotangents[0], cotangents[0][0]).all())
        return self.total.pullback(inputs, self.total.make_node(*inputs).outputs, [weight])

    L_op = pullback  # its name under PyMC 5


@node_rewriter([Sum])
def _sum_of_pointwise(fgraph: Any, node: Apply) -> list[Any] | None:
    terms = node.inputs[0].owner
    return [terms.op.total(*terms.inputs)[0]] if terms and isinstance(terms.op, Pointwise) else None


register_canonicalize(_sum_of_pointwise, "fast_compile", name="bayestf_sum_of_pointwise")


def dims(*names: str) -> tuple[str, ...]:
    """Inside a named model, dimensions carry its name, since its siblings may label them otherwise."""
    model = pm.modelcontext(None).name
    return tuple(f"{model}_{name}" if model else name for name in names)


def data(name: str, values: Array, *dimensions: str) -> Any:
    return pm.Data(variable_name(name), values, dims=dims(*dimensions))


def named_predictor(
    predictor: Tensor, dimensions: tuple[str, ...], add: Any, rows: pd.DataFrame, suffix: str = ""
) -> Tensor:
    """Name the predictor, with any term that the user's function `add` makes of the table `rows`."""
    if add is not None:
        earlier = set(pm.modelcontext(None).free_RVs)
        term = _own_term(add, rows, predictor)
        if earlier.intersection(ancestors([term])):
            pm.Deterministic(variable_name(DEPENDENT + suffix), term.mean())
        term += pt.zeros_like(predictor)
        predictor += pm.Deterministic(variable_name(ADDED + suffix), term, dims=dims(*dimensions))
    return pm.Deterministic(variable_name(PREDICTOR + suffix), predictor, dims=dims(*dimensions))


def _own_term(add: Any, rows: pd.DataFrame, predictor: Tensor) -> Tensor:
    if not callable(add):
        raise BayestfError("add= must be a function of the table of rows, which returns a value for each of them.")
    if (term := add(rows.copy())) is None:
        raise BayestfError("The function in add= returned nothing. It must return its term: a value for each row.")
    term = pt.as_tensor(term.to_numpy(float) if isinstance(term, pd.Series | pd.DataFrame) else term)
    shape = tuple(term.shape.eval(mode="FAST_COMPILE"))
    if term.ndim > predictor.ndim or shape[:1] not in ((), (len(rows),)):
        raise BayestfError(f"The term of add= has the shape {tuple(map(int, shape))}, and there are {len(rows)} rows.")
    return pt.shape_padright(term, predictor.ndim - term.ndim)


def mark(key: str, predictor: Tensor, *, proper: bool) -> None:
    """Label the draws of this graph, through a small variable that any sampler keeps."""
    pm.modelcontext(None).add_coord(dims(KEY)[0], [key + PROPER if proper else key])
    pm.Deterministic(f"mean_{PREDICTOR}", predictor.mean()[None], dims=dims(KEY))


def one_by_one(draw: Callable[..., Array]) -> Callable[..., Array]:
    """A `CustomDist`'s ``random``, from a function of a generator and the parameters that gives one draw."""

    def random(*parameters: Array, rng: np.random.Generator, size: Any) -> Array:
        draws = np.array([draw(rng, *parameters) for _ in range(int(np.prod(size or 1)))])
        return draws.reshape(*(size or ()), *draws.shape[1:])

    return random


def no_prior_draws(name: str) -> BayestfError:
    return BayestfError(f"{name!r} has a flat prior, which cannot be drawn from. Use to_pymc(proper=True).")


def hyper_variable(hyper: Hyper, dimension: str | None) -> Any:
    """The hyperparameter as a named variable with its prior. A vector of correlations is of partial ones."""
    name, free = variable_name(hyper.name), free_variable(hyper).name
    shaped = {"dims": dimension} if dimension else {"shape": hyper.size or ()}
    match hyper.prior:
        case priors.Flat():
            return pm.Flat(free, **shaped)
        case priors.Normal(mu, sigma):
            return pm.Normal(free, mu, sigma, **shaped)
        case priors.LogNormal(mu, sigma):
            return pm.LogNormal(free, mu, sigma, **shaped)
        case priors.HalfNormal(sigma):
            return pm.HalfNormal(free, sigma, **shaped)
        case priors.HalfStudentT(nu, sigma):
            return pm.HalfStudentT(free, nu, sigma, **shaped)
        case priors.SquaredHalfStudentT(nu, sigma):
            return pm.Deterministic(name, pm.HalfStudentT(free, nu, sigma, **shaped) ** 2)
        case priors.LogUniform(lower, upper):
            logarithm = pm.Uniform(free, math.log(lower), math.log(upper), **shaped)
            return pm.Deterministic(name, pt.exp(logarithm), dims=dimension)
        case priors.LKJ() as prior:
            shapes = prior.shapes(hyper.size or 1)
            return 2 * pm.Beta(free, shapes, shapes, **shaped) - 1
        case priors.Beta(alpha, beta):
            value = hyper.lowest + hyper.span * pm.Beta(free, alpha, beta, **shaped)
            return value if hyper.size else pm.Deterministic(name, value)
    raise BayestfError(f"The prior of {hyper.name!r}, {hyper.prior}, has no PyMC form.")


def working(hyper: Hyper, value: Any) -> Any:
    """`Hyper.working` for a variable."""
    if hyper.prior.kind == "coefficient":
        return value / hyper.unit
    if hyper.prior.kind == "positive":
        return pt.log(value)
    return pt.log(value - hyper.lowest) - pt.log(hyper.highest - value)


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

"""The linear predictor in PyMC: the coefficients, the terms and the random effects, times the rows' data.

The priors are in coordinates that samplers move easily in.
No random variable depends on a `pm.Data`. PyMC would draw such a one anew when the data are changed.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import WIDE, GraphOptions, variable_name
from bayestf.core.graphs import Shifted, Whitened, dims, no_prior_draws, one_by_one
from bayestf.core.priors import Normal
from bayestf.engines.regression.graphs.rows import GraphRows
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import Variable, fixed_variables, latent_variables
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.roughness import CurveBasis
from bayestf.terms.effects import FormulaEffects, RandomTerm
from bayestf.terms.random_curves import Departures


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


class Predictor:
    """Making it declares them all. `known` has the curves and departures that are declared elsewhere, or fixed."""

    def __init__(
        self,
        model: Regression,
        rows: GraphRows,
        series: Tensor,
        options: GraphOptions,
        named: Named,
        priors: Mapping[str, Tensor],
        known: Mapping[str, Tensor],
    ) -> None:
        self._model, self._rows, self._options = model, rows, options
        self._precision = model.given(model.starts()[0]).precision
        self._wide = WIDE * float(np.std(model.columns.panel.y - model.panel.design.offset))
        self._curves: dict[str, Tensor] = {}
        self._columns: dict[str, Tensor] = {}
        self._mean: Tensor = model.panel.design.offset.mean()
        """Of what has been added so far, over the fitted rows."""
        self._series = series
        self.value = rows.data("offset_data", rows.design.offset)

        variables = fixed_variables(model)
        n_plain = len(variables) - len(model.curves)
        for curve, variable in zip(model.curves, variables[n_plain:], strict=True):
            self._add_curve(curve, variable, priors.get(curve.name, pt.zeros(0)), known.get(curve.name))
        self._add_grouped_terms(named, known)
        # Intercepts come last, so that they can move with the other terms and leave those uncorrelated.
        has_intercepts = bool(model.panel.intercepts)
        for variable in variables[has_intercepts:n_plain]:
            self._add_coefficient(variable)
        if has_intercepts:
            self._add_intercepts(variables[0])

    def _centred(self, columns: Array) -> Array:
        return columns - columns.mean(axis=0) if self._model.panel.intercepts else columns

    def _information(self, columns: Array) -> Array:
        """What the data say about each column's coefficient, by which samplers' coordinates are scaled."""
        return (columns * self._precision.solve(columns)).sum(axis=0)

    def _proper(self, columns: Array) -> list[Normal | None]:
        """The priors of columns that the user gave none."""
        sizes = np.sqrt((self._centred(columns) ** 2).mean(axis=0))
        return [Normal(0, self._wide / size) if self._options.proper else None for size in sizes]

    def _flat_priors(self, curve: PlacedTerm) -> Normals:
        priors = self._proper(curve.term.columns @ curve.basis.flat)
        if level := self._model.columns.levels.get(curve.name):
            per_unit = curve.basis.flat[:, 0].mean()
            priors[0] = Normal(level.prior.mu / per_unit, level.prior.sigma / abs(per_unit))
        return Normals(priors)

    def _add_curve(self, curve: PlacedTerm, variable: Variable, cov: Tensor, known: Tensor | None) -> None:
        if known is not None:
            psi = pm.Deterministic(variable.name, known, dims=dims(*variable.coords))
        else:
            basis = curve.basis.penalized if len(curve.basis.penalized.T) == len(curve.term.labels) else curve.basis.all
            information, flat = self._information(self._centred(curve.term.columns @ basis)), self._flat_priors(curve)
            if curve.term.penalty(curve.basis) is None:
                psi = unpenalized_curve(variable, basis, information, flat)
            else:
                psi = penalized_curve(variable, curve.basis, Whitened(basis, information), cov, flat)
        columns = self._rows.design.term(curve.name).columns.dense()
        self._columns[curve.name] = self._rows.data(f"{variable.name}_data", columns, *variable.coords)
        self._curves[curve.name] = psi
        self.value += pt.dot(self._columns[curve.name], psi)
        self._mean += pt.dot(curve.term.columns.mean(), psi)

    def _add_grouped_terms(self, named: Named, known: Mapping[str, Tensor]) -> None:
        model, ones = self._model, np.ones((len(self._model.panel.y), 1))
        variables = {variable.name: variable for variable in latent_variables(model)}
        for term in model.grouped_terms:
            variable, curve = variables[variable_name(term.name)], self._curves[term.driver] if term.driver else 0.0
            if (effects := known.get(term.name)) is None:
                effects = term.graph(named, dims(*variable.coords), curve, exact=self._options.exact)
            if isinstance(term, RandomTerm):
                self._mean += (effects * term.grouping.collect(ones)[..., 0]).sum() / len(ones)
            if isinstance(term, Departures):
                self.value += (effects[self._series] * (self._columns[term.driver] - term.centre)).sum(axis=1)
            elif isinstance(term, FormulaEffects):
                self._add_effects(term, variable, effects, named)

    def _add_effects(self, term: FormulaEffects, variable: Variable, effects: Tensor, named: Named) -> None:
        """Levels that were not fitted get new effects."""
        rows, grouping = self._rows, term.grouping_of(self._rows.design)
        level = grouping.level
        if (new := rows.new_levels.get(term.term)) is not None:
            root, width = term.root_graph(named)
            scores = pm.Normal(f"{variable.name}_new_scores", shape=(new.max() + 1, width))
            effects = pt.concatenate([effects, pt.dot(scores, root.T)])
            level = np.where(new < 0, level, len(term.levels) + new)
        columns = rows.data(f"{variable.name}_data", grouping.columns, list(variable.coords)[1])
        self.value += (effects[rows.data(f"{variable.name}_index", level)] * columns).sum(axis=1)

    def _add_coefficient(self, variable: Variable) -> None:
        assert isinstance(variable.where, int)
        fitted = self._model.panel.design.fixed[:, [variable.where]]
        prior = self._model.columns.normals.get(variable.where) or self._proper(fitted)[0]
        information = self._information(self._centred(fitted)).reshape(())
        value = coefficients(variable.name, Normals([prior]), 0.0, information, np.zeros(()), None)
        self.value += value * self._rows.data(f"{variable.name}_data", self._rows.design.fixed[:, variable.where])
        self._mean += value * fitted.mean()

    def _add_intercepts(self, variable: Variable) -> None:
        """A proper prior is of the predictor's mean, which is near the response's."""
        model = self._model
        places = np.arange(model.panel.intercepts)
        given = [model.columns.normals.get(int(place)) for place in places]
        priors = Normals([prior or (Normal(0, self._wide) if self._options.proper else None) for prior in given])
        information = self._information(model.panel.design.fixed[:, places]).reshape(variable.shape)
        centred = np.reshape([prior is None for prior in given], variable.shape).astype(float)
        shift, dimensions = model.columns.panel.y.mean() - self._mean, dims(*variable.coords) or None
        value = coefficients(variable.name, priors, shift, information, centred, dimensions)
        self.value += value[self._series] if variable.shape else value

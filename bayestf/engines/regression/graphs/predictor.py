"""The linear predictor in PyMC: the coefficients, the terms and the random effects, times the rows' data.

No random variable depends on a `pm.Data`. PyMC would draw such a one anew when the data are changed.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.graph_options import WIDE, GraphOptions
from bayestf.core.graphs import Whitened, dims
from bayestf.core.names import variable_name
from bayestf.core.priors import Normal
from bayestf.engines.regression.graphs.coefficients import Normals, coefficients, penalized_curve, unpenalized_curve
from bayestf.engines.regression.graphs.rows import GraphRows
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import Variable, fixed_variables, latent_variables
from bayestf.terms.effects import FormulaEffects, RandomTerm
from bayestf.terms.random_curves import Departures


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

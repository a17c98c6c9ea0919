"""From a formula's terms, fixed or random, to columns of numbers."""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count, require_integer, suggestion
from bayestf.data.formula.expression import Evaluator, Factor
from bayestf.data.formula.parser import FEWER, Formula, WrittenEffects
from bayestf.data.formula.splines import natural_spline
from bayestf.io.cells import is_missing, is_number
from bayestf.io.columns import folded, label, places, to_labels

_CODED = re.compile(r"(\w+)(?:\[(T\.)?([0-9]+)\])?")
"""One factor in the name that formulaic gives a column: v0, v0[2] or v0[T.2]."""


class Coding:
    """The columns of a formula's terms. The first rows that it sees fix levels, centres and scales."""

    def __init__(self, formula: Formula, series: str | None, dayfirst: bool | None) -> None:
        self.formula, self._series, self._dayfirst = formula, series, dayfirst
        self._learned: dict[str, Any] = {}
        self._identities: dict[str, str] = {}
        self._levels: dict[str, tuple[str, ...] | None] = {}
        self._commonest: dict[str, int] = {}
        self.wider: Coding | None = None
        """Of a hurdle's presence part, if this is its positive one. That has the levels with only zeros too."""

    def response(self, column: Callable[[str], pd.Series], rows: Index) -> Array:
        return Evaluator(self.formula.source, column, rows, dayfirst=self._dayfirst).numbers(self.formula.response.node)

    def columns(self, column: Callable[[str], pd.Series], rows: Index) -> tuple[list[str], Array, Array]:
        """The names and values (rows, k) of the terms, without intercepts, and the offset."""
        first_time = not self._identities
        evaluator = self._evaluator(column, rows)
        names, values = self._term_columns(evaluator)
        offset = np.zeros(len(rows))
        for factor in self.formula.offsets:
            offset = offset + evaluator.numbers(self._arguments(factor, "offset", 1)[0])
        if first_time:
            evaluator.require_texts_found()
        return names, values, offset

    def numbers(self, factor: Factor, column: Callable[[str], pd.Series], rows: Index) -> Array:
        evaluator = self._evaluator(column, rows)
        if (name := evaluator.word(factor.node, "v")) and column(name).dtype.kind == "O" and is_text(column(name)):
            raise BayestfError(f"A smooth needs numbers, and {name!r} is text. Write {name}, or (1 | {name}).")
        return evaluator.numbers(factor.node) + np.zeros(len(rows))

    def indicators(
        self, factor: Factor, column: Callable[[str], pd.Series], rows: Index
    ) -> tuple[dict[str, Array], bool]:
        """A column for every level of a factor, or its numbers; and whether it has levels."""
        evaluator = self._evaluator(column, rows)
        name = evaluator.word(factor.node, "v")
        if name and self._learned.setdefault(f"{name} is boolean", pd.api.types.is_bool_dtype(column(name))):
            factor = Factor(f"C({factor.name})", ast.Call(ast.Name("C"), [factor.node], []))
        variables = {"v": self._values(factor, evaluator)}
        levels = self._levels[factor.name] or ()
        limits.require_at_most(f"Levels of {factor.name}", len(levels), limits.FORMULA_TERMS, FEWER)
        names, values = self._coded("0", [{"v": factor}], variables, len(rows))
        return dict(zip(names, values.T, strict=True)), bool(levels)

    def _evaluator(self, column: Callable[[str], pd.Series], rows: Index) -> Evaluator:
        return Evaluator(self.formula.source, column, rows, self._learned, self._dayfirst)

    def _term_columns(self, evaluator: Evaluator) -> tuple[list[str], Array]:
        terms: dict[frozenset[str], dict[str, Factor]] = {}
        variables: dict[str, Any] = {}
        for term in self.formula.terms:
            factors = {self._identity(factor, evaluator): factor for factor in term}
            if set(factors) != {"series"}:
                terms.setdefault(frozenset(factors), factors)
                variables |= {v: self._values(factor, evaluator) for v, factor in factors.items() if v not in variables}
        if not terms:
            return [], np.zeros((len(evaluator.rows), 0))
        intercepts = "1" if self.formula.intercept or self._series else "0"
        if "series" in variables:
            intercepts = "1 + series"
        return self._coded(intercepts, list(terms.values()), variables, len(evaluator.rows))

    def _coded(
        self, intercepts: str, terms: list[dict[str, Factor]], variables: dict[str, Any], rows: int
    ) -> tuple[list[str], Array]:
        """formulaic codes the contrasts and interactions. It sees values under names of ours, and no user's text."""
        fewest = sum(math.prod(_fewest_columns(variables[v]) for v in term) for term in terms)
        limits.require_at_most("Columns of the formula", fewest, limits.COEFFICIENTS, FEWER)
        limits.require_memory("The formula", 32.0 * fewest * rows, FEWER)
        are_plain = all(isinstance(values, np.ndarray) and values.ndim == 1 for values in variables.values())
        if are_plain and all(len(term) == 1 for term in terms):  # nothing to code, and formulaic takes as long as a fit
            return [factor.name for term in terms for factor in term.values()], np.column_stack([*variables.values()])
        formula = formulaic.Formula(" + ".join([intercepts, *map(":".join, terms)]), _ordering="none")
        no_data = pd.DataFrame(index=range(rows))
        matrix = formula.get_model_matrix(no_data, context=variables, output="numpy", na_action="ignore")
        names, kept = [], []
        for term, positions in zip(terms, list(matrix.model_spec.term_indices.values())[-len(terms) :], strict=True):
            parts = {at: _CODED.findall(matrix.model_spec.column_names[at]) for at in positions}
            # The last factor of an interaction changes fastest.
            for at in sorted(positions, key=lambda at: [int(number or 0) for *_, number in parts[at]]):
                names.append(":".join(self._name(term[v], contrast, number) for v, contrast, number in parts[at]))
                kept.append(at)
        limits.require_at_most("Columns of the formula", len(kept), limits.COEFFICIENTS, FEWER)
        return names, np.ascontiguousarray(np.asarray(matrix, float)[:, kept])

    def _name(self, factor: Factor, contrast: str, number: str) -> str:
        if levels := self._levels[factor.name]:
            return f"{factor.name}[{contrast}{levels[int(number)]}]"
        return f"{factor.name}[{int(number) + 1}]" if number else factor.name

    def _identity(self, factor: Factor, evaluator: Evaluator) -> str:
        """The name under which formulaic sees a factor. The series' own column is in the model as the intercepts."""
        if factor.name not in self._identities:
            call = factor.call("C")
            name = evaluator.word(call.args[0] if call and call.args else factor.node, "v")
            own = name and folded(name) == folded(self._series or "") and (call or is_text(evaluator.column(name)))
            self._identities[factor.name] = "series" if own else f"v{len(self._identities)}"
        return self._identities[factor.name]

    def _arguments(self, factor: Factor, function: str, wanted: int) -> list[ast.expr]:
        call = factor.call(function)
        if call is None or len(call.args) != wanted or any((function, k.arg) != ("C", "ref") for k in call.keywords):
            raise self.formula.source.refusal(f"{function}() takes {count(wanted, 'argument')}")
        return call.args

    def _values(self, factor: Factor, evaluator: Evaluator) -> pd.Series | Array:
        """A factor as numbered categories, as numbers (rows,), or as a polynomial's columns (rows, degree)."""
        name = evaluator.word(factor.node, "v")
        known = self._levels.get(factor.name, ())
        if factor.call("C") or known or (known is not None and name and is_text(evaluator.column(name))):
            return self._categories(factor, evaluator)
        self._levels[factor.name] = None
        if factor.call("poly"):
            return self._polynomial(factor, evaluator)[:, 1:]
        if call := factor.call("ns"):
            return self._natural_spline(factor.name, call, evaluator)
        return evaluator.numbers(factor.node) + np.zeros(len(evaluator.rows))

    def _categories(self, factor: Factor, evaluator: Evaluator) -> pd.Series:
        call = factor.call("C")
        node = self._arguments(factor, "C", 1)[0] if call else factor.node
        if (name := evaluator.word(node, "v")) is not None:
            codes, labels = to_labels(evaluator.column(name).iloc[evaluator.rows])
        else:
            codes, labels = to_labels(pd.Series(evaluator.numbers(node) + np.zeros(len(evaluator.rows))))
        if not self._levels.get(factor.name):
            self._levels[factor.name] = self._ordered(factor, evaluator, labels)
        levels = self._levels[factor.name] or ()
        place = places(labels, levels)[codes]
        if factor.name not in self._commonest:
            self._commonest[factor.name] = int(np.bincount(np.maximum(place, 0)).argmax())
        if self.wider and (place < 0).any():
            is_known = places(labels, self.wider._levels[factor.name] or ())[codes] >= 0
            place = np.where(is_known & (place < 0), self._commonest[factor.name], place)
        if (place < 0).any():
            unseen = (*labels, "")[codes[place.argmin()]]
            raise BayestfError(
                f"{factor.name} has no level {unseen!r} in the fitted data. {suggestion(unseen, levels)}"
            )
        return pd.Series(pd.Categorical.from_codes(place, range(len(levels))))

    def _ordered(self, factor: Factor, evaluator: Evaluator, labels: tuple[str, ...]) -> tuple[str, ...]:
        if len(labels) < 2:
            raise BayestfError(f"The term {factor.name!r} has only one level in the rows used. Take it out.")
        call = factor.call("C")
        if not (call and call.keywords):
            return labels
        given = call.keywords[0].value
        reference = label(evaluator.word(given, "s") or evaluator.numbers(given).ravel()[0])
        if reference not in labels:
            raise BayestfError(f"{factor.name}: there is no level {reference!r}. {suggestion(reference, labels)}")
        return reference, *(text for text in labels if text != reference)

    def _polynomial(self, factor: Factor, evaluator: Evaluator) -> Array:
        """Orthonormal polynomials of the fitted rows, as R's `poly` gives them, with the constant first."""
        node, degree = self._arguments(factor, "poly", 2)
        if not (isinstance(degree, ast.Constant) and isinstance(degree.value, int) and 1 <= degree.value <= 12):
            raise self.formula.source.refusal("the degree of poly() must be a whole number from 1 to 12")
        x = evaluator.numbers(node) + np.zeros(len(evaluator.rows))
        if not np.isfinite(x).all():
            return np.outer(x, np.ones(degree.value + 1))  # the caller names the row
        if factor.name not in self._learned:
            if len(np.unique(x)) <= degree.value:
                raise BayestfError(f"{factor.name} needs more than {degree.value} distinct values.")
            centre, span = x.mean(), np.ptp(x)
            triangle = np.linalg.qr(np.vander((x - centre) / span, degree.value + 1, True)).R
            self._learned[factor.name] = centre, span, np.linalg.inv(triangle) * np.sign(triangle.diagonal())
        centre, span, rotation = self._learned[factor.name]
        return np.vander((x - centre) / span, degree.value + 1, True) @ rotation

    def _natural_spline(self, name: str, call: ast.Call, evaluator: Evaluator) -> Array:
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        df = getattr(given[1], "value", None) if len(given) == 2 else None
        if not call.args or not isinstance(df, int) or any(keyword.arg != "df" for keyword in call.keywords):
            raise self.formula.source.refusal("ns() takes a covariate and a whole number, as in ns(x, df=4)")
        require_integer(f"df of {name}", df, 1, limits.BASIS_FUNCTIONS)
        x = evaluator.numbers(given[0]) + np.zeros(len(evaluator.rows))
        if not np.isfinite(x).all():
            return np.outer(x, np.ones(df))  # the caller names the row
        if name not in self._learned:
            if (distinct := len(np.unique(x))) <= df:
                raise BayestfError(f"{name} needs {df + 1} distinct values, and has {distinct}. Lower df.")
            self._learned[name] = natural_spline(x[:, None], df)
        return self._learned[name](x[:, None])


def _fewest_columns(values: pd.Series | Array) -> int:
    if isinstance(values, pd.Series):
        return len(values.cat.categories) - 1
    return math.prod(values.shape[1:])


def is_text(column: pd.Series) -> bool:
    """Text that is mostly numbers is a numeric column with a fault, which `to_numbers` will name."""
    if pd.api.types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return isinstance(column.dtype, pd.CategoricalDtype)
    if pd.api.types.is_datetime64_any_dtype(column):
        raise BayestfError(f"Column {column.name!r} holds dates. For a trend, write years({column.name}).")
    labels = [text for text in to_labels(column)[1] if not is_missing(text)]
    return 2 * sum(map(is_number, labels)) < len(labels)


def missing_values(column: pd.Series) -> Array:
    """Which cells of a column of numbers or of text are missing."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column.isna().to_numpy()
    codes, labels = to_labels(column)
    return codes < 0 if is_text(column) else np.array([*map(is_missing, labels), True])[codes]


@dataclass(frozen=True)
class EffectsBlock:
    """One term of random effects in the formula, such as (1 + x | site)."""

    term: str
    group: str
    labels: tuple[str, ...]
    """Of the group's levels."""
    level: Index
    """-1 for a level that was not fitted."""
    names: tuple[str, ...]
    columns: Array
    correlated: bool

    def take(self, rows: Index) -> "EffectsBlock":
        return replace(self, level=self.level[rows], columns=self.columns[rows])


class EffectsCoding:
    """The rows that it is made with fix the levels."""

    def __init__(
        self, term: WrittenEffects, column: Callable[[str], pd.Series], rows: Index, dayfirst: bool | None
    ) -> None:
        self.term, self._coding = term, Coding(term.effects, None, dayfirst)
        self.level, self.labels = self.levels_of(column, rows)
        if len(self.labels) < 2:
            raise BayestfError(f"The term {term.name} has only one level in the rows used. Take it out.")

    def levels_of(self, column: Callable[[str], pd.Series], rows: Index) -> tuple[Index, tuple[str, ...]]:
        """Each row's place among the combinations that occur, and their labels."""
        codes, labels = zip(*(to_labels(column(name).iloc[rows]) for name in self.term.groups), strict=True)
        combinations, level = np.unique(np.column_stack(codes), axis=0, return_inverse=True)

        def text(combination: Index) -> str:
            parts = [known[code] if code >= 0 else "" for known, code in zip(labels, combination, strict=True)]
            return ":".join(repr(part) if ":" in part and len(parts) > 1 else part for part in parts)

        return level.ravel(), tuple(map(text, combinations))

    def block(self, column: Callable[[str], pd.Series], rows: Index) -> EffectsBlock:
        term, (level, labels) = self.term, self.levels_of(column, rows)
        names, columns, _ = self._coding.columns(column, rows)
        if term.effects.intercept:
            names, columns = ["Intercept", *names], np.column_stack([np.ones(len(rows)), columns])
        group, level = ":".join(term.groups), places(labels, self.labels)[level]
        return EffectsBlock(term.name, group, self.labels, level, tuple(names), columns, term.correlated)

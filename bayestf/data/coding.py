"""From a formula's terms to columns of numbers."""

import ast
import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, suggestion
from bayestf.data.cells import is_missing, is_number
from bayestf.data.columns import folded, label, places, to_labels
from bayestf.data.expression import Evaluator, Factor
from bayestf.data.formula import FEWER, Formula


class Coding:
    """The columns of a formula's terms. The first rows that it sees fix levels, centres and scales."""

    def __init__(self, formula: Formula, series: str | None, dayfirst: bool | None) -> None:
        self.formula, self._series, self._dayfirst = formula, series, dayfirst
        self._learned: dict[str, Any] = {}
        self._identities: dict[str, str] = {}
        self._levels: dict[str, tuple[str, ...] | None] = {}

    def response(self, column: Callable[[str], pd.Series], rows: Index) -> Array:
        return Evaluator(self.formula.source, column, rows, dayfirst=self._dayfirst).numbers(self.formula.response.node)

    def columns(self, column: Callable[[str], pd.Series], rows: Index) -> tuple[list[str], Array, Array]:
        """The names and values (rows, k) of the terms, without intercepts, and the offset.

        As in R, a factor drops its first level where the term without it is in the model too.
        """
        first_time, evaluator = (
            not self._identities,
            Evaluator(self.formula.source, column, rows, self._learned, self._dayfirst),
        )
        present: set[frozenset[str]] = {frozenset()} if self.formula.intercept or self._series else set()
        present |= {frozenset({"series"})} if self._series else set()
        names: list[str] = []
        values: list[Array] = []
        for term in self.formula.terms:
            key = frozenset(self._identity(factor, evaluator) for factor in term)
            if key in present:
                continue
            parts = [self._factor(f, evaluator, key - {self._identity(f, evaluator)} in present) for f in term]
            width = len(names) + int(np.prod([float(len(part)) for part in parts]))
            limits.require_at_most("Columns of the formula", width, limits.COEFFICIENTS, FEWER)
            limits.require_memory("The formula", 32.0 * width * len(rows), FEWER)
            for combination in itertools.product(*parts):
                names.append(":".join(name for name, _ in combination))
                values.append(reduce(np.multiply, (make() for _, make in combination), np.ones(len(rows))))
            present.add(key)
            if len(term) == 1 and self._levels[term[0].name]:
                present.add(frozenset())
        offset = np.zeros(len(rows))
        for factor in self.formula.offsets:
            offset = offset + evaluator.numbers(self._arguments(factor, "offset", 1)[0])
        if first_time:
            evaluator.require_texts_found()
        return names, np.column_stack(values) if values else np.zeros((len(rows), 0)), offset

    def numbers(self, factor: Factor, column: Callable[[str], pd.Series], rows: Index) -> Array:
        evaluator = Evaluator(self.formula.source, column, rows, self._learned, self._dayfirst)
        if (name := evaluator.word(factor.node, "v")) and column(name).dtype.kind == "O" and is_text(column(name)):
            raise BayestfError(f"A smooth needs numbers, and {name!r} is text. Write {name}, or (1 | {name}).")
        return evaluator.numbers(factor.node) + np.zeros(len(rows))

    def indicators(
        self, factor: Factor, column: Callable[[str], pd.Series], rows: Index
    ) -> tuple[dict[str, Array], bool]:
        """A column for every level of a factor, or its numbers; and whether it has levels."""
        evaluator = Evaluator(self.formula.source, column, rows, self._learned, self._dayfirst)
        name = evaluator.word(factor.node, "v")
        if name and self._learned.setdefault(f"{name} is boolean", pd.api.types.is_bool_dtype(column(name))):
            factor = Factor(f"C({factor.name})", ast.Call(ast.Name("C"), [factor.node], []))
        columns = self._factor(factor, evaluator, False)
        limits.require_at_most(f"Levels of {factor.name}", len(columns), limits.FORMULA_TERMS, FEWER)
        return {name: make() + np.zeros(len(rows)) for name, make in columns}, bool(self._levels[factor.name])

    def _identity(self, factor: Factor, evaluator: Evaluator) -> str:
        """The series' own column is in the model already, as the intercepts."""
        call = factor.call("C")
        name = evaluator.word(call.args[0] if call and call.args else factor.node, "v")
        if factor.name not in self._identities:
            own = name and folded(name) == folded(self._series or "") and (call or is_text(evaluator.column(name)))
            self._identities[factor.name] = "series" if own else f"factor {factor.name}"
        return self._identities[factor.name]

    def _arguments(self, factor: Factor, function: str, wanted: int) -> list[ast.expr]:
        call = factor.call(function)
        if call is None or len(call.args) != wanted or any((function, k.arg) != ("C", "ref") for k in call.keywords):
            raise self.formula.source.refusal(f"{function}() takes {wanted} argument{'s' * (wanted > 1)}")
        return call.args

    def _factor(self, factor: Factor, evaluator: Evaluator, contrast: bool) -> list[tuple[str, Callable[[], Any]]]:
        """The factor's columns, each with its name and a function that makes it."""
        name = evaluator.word(factor.node, "v")
        known = self._levels.get(factor.name, ())
        if factor.call("C") or known or (known is not None and name and is_text(evaluator.column(name))):
            return self._levels_of(factor, evaluator, contrast)
        self._levels[factor.name] = None
        if factor.call("poly"):
            powers = self._polynomial(factor, evaluator)
            return [(f"{factor.name}[{i}]", powers[:, i].copy) for i in range(1, powers.shape[1])]
        return [(factor.name, evaluator.numbers(factor.node).copy)]

    def _levels_of(self, factor: Factor, evaluator: Evaluator, contrast: bool) -> list[tuple[str, Callable[[], Any]]]:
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
        if (place < 0).any():
            unseen = (*labels, "")[codes[place.argmin()]]
            raise BayestfError(
                f"{factor.name} has no level {unseen!r} in the fitted data. {suggestion(unseen, levels)}"
            )
        mark = "T." if contrast else ""
        return [
            (f"{factor.name}[{mark}{level}]", lambda i=i: place == i)  # type: ignore[misc]
            for i, level in list(enumerate(levels))[contrast:]
        ]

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
            triangle = np.linalg.qr(np.vander((x - x.mean()) / np.ptp(x), degree.value + 1, True)).R
            self._learned[factor.name] = (
                x.mean(),
                np.ptp(x),
                np.linalg.inv(triangle) * np.sign(triangle.diagonal()),
            )
        centre, span, rotation = self._learned[factor.name]
        return np.vander((x - centre) / span, degree.value + 1, True) @ rotation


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

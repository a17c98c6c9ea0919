"""A driver's `transform`: an expression in the columns of its table, which may also blank a reading."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.data.drivers.record import Readings
from bayestf.data.formula.expression import Evaluator, Source

BLANKS = ("NA", "nan", "NaN", "np.nan")
"""Each stands for no reading, unless the table has a column of that name."""
_EMPTY = "(empty)"


class Transform:
    """Its inputs are all numbers: those of columns, and the outcome of each comparison with a text."""

    def __init__(self, text: str) -> None:
        self._written = source = Source.of(text)
        self._tests: dict[str, ast.expr] = {}
        words = dict(source.words)

        def has_text(node: ast.AST) -> bool:
            return any(isinstance(own, ast.Name) and own.id in words and own.id[0] == "s" for own in ast.walk(node))

        def named(node: ast.Compare) -> ast.expr:
            if not has_text(node):
                return node
            token, name = f"v{len(words)}", source.factor(node).name
            words[token], self._tests[name] = name, node
            return ast.Name(token)

        replacer = ast.NodeTransformer()
        replacer.visit_Compare = named  # type: ignore[method-assign]
        self._node, self._source = replacer.visit(source.parse(source.code)), replace(source, words=words)

    @property
    def columns(self) -> list[str]:
        """The names that it reads as numbers, with any of `BLANKS`."""
        return [name for name in self._source.columns(self._node) if name not in self._tests]

    def tests(self, column: Callable[[str], pd.Series]) -> dict[str, Array]:
        """An empty flag equals "", and no other text."""
        source = replace(self._written, words={token: word or _EMPTY for token, word in self._written.words.items()})
        evaluator = Evaluator(source, lambda name: column(name).astype(object).fillna(_EMPTY).replace("", _EMPTY))
        return {name: evaluator.numbers(node) for name, node in self._tests.items()}

    def of(self, inputs: Mapping[str, Array]) -> Readings:
        def values_with(blank: float) -> Array:
            evaluator = Evaluator(self._source, lambda name: pd.Series(inputs.get(name, blank), range(size), name=name))
            return evaluator.numbers(self._node)

        size = len(next(iter(inputs.values())))
        values = values_with(np.nan)
        empty = np.logical_or.reduce([np.isnan(numbers) for numbers in inputs.values()])
        if any(name not in inputs for name in self.columns):
            empty |= np.isnan(values) & np.isfinite(values_with(1.0))
        undefined = ~np.isfinite(values) & ~empty
        return Readings(np.where(undefined | empty, np.nan, values), undefined, dict(inputs))

"""A model formula: formulaic expands its terms, and `expression` evaluates them."""

import ast
import itertools
import re
from dataclasses import dataclass
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from bayestf.core import limits
from bayestf.core.errors import BayestfError
from bayestf.data.expression import LEARNED, Source

_PARSER = DefaultFormulaParser()
FEWER = "Use fewer terms or interactions."


@dataclass(frozen=True)
class Factor:
    name: str
    node: ast.expr

    def call(self, function: str) -> ast.Call | None:
        node = self.node
        return node if isinstance(node, ast.Call) and getattr(node.func, "id", "") == function else None


@dataclass(frozen=True)
class Formula:
    source: Source
    response: Factor
    terms: tuple[tuple[Factor, ...], ...]
    offsets: tuple[Factor, ...]
    intercept: bool

    @classmethod
    def parse(cls, text: str) -> "Formula":
        source = Source.of(text, (*LEARNED, "C", "poly", "offset"))
        if source.code.count("~") != 1:
            raise source.refusal("it needs one ~ between the response and the terms, as in 'log(y) ~ 1 + x'")

        def factor(code: str) -> Factor:
            node = source.parse(code)
            return Factor(source.shown(ast.unparse(node)), node)

        left, right = source.code.split("~")
        try:
            response = factor(left)
            expanded = [[code for code in term if code != "1"] for term in _expand(right, source)]
            terms = [tuple(map(factor, term)) for term in expanded if term]
        except RecursionError as error:
            raise source.refusal("it is too long") from error
        if not source.columns(response.node):
            raise source.refusal("its left side must name the response's column")
        offsets = [term for term in terms if len(term) == 1 and term[0].call("offset")]
        kept = tuple(term for term in terms if term not in offsets)
        return cls(source, response, kept, tuple(term[0] for term in offsets), [] in expanded)

    @property
    def covariates(self) -> list[str]:
        """The columns that the right side reads."""
        factors = (*itertools.chain(*self.terms), *self.offsets)
        return list(dict.fromkeys(name for factor in factors for name in self.source.columns(factor.node)))

    @property
    def term_names(self) -> list[str]:
        return [":".join(factor.name for factor in term) for term in self.terms]

    def without(self, name: str) -> str:
        """The text of this formula less one of its terms."""
        quoted = Source(
            self.source.original,
            "",
            {
                token: word if token[0] == "s" or re.fullmatch(r"[^\W\d]\w*", word) else f"`{word}`"
                for token, word in self.source.words.items()
            },
        )

        def text(factor: Factor) -> str:
            shown = quoted.shown(ast.unparse(factor.node))
            return shown if isinstance(factor.node, ast.Name | ast.Call) else f"{{{shown}}}"

        terms = [term for term, known in zip(self.terms, self.term_names, strict=True) if known != name]
        right = [str(int(self.intercept)), *(":".join(map(text, t)) for t in terms), *map(text, self.offsets)]
        return f"{quoted.shown(ast.unparse(self.response.node))} ~ {' + '.join(right)}"


def _expand(code: str, source: Source) -> list[list[str]]:
    """The terms of the right side, each as the code of its factors."""
    limits.require_at_most("Operators in the formula", len(re.findall(r"[-+*/:]", code)), limits.FORMULA_TERMS, FEWER)
    try:
        tree = _PARSER.get_ast(code)
        if tree is None or not code.strip():
            raise source.refusal("its right side is empty; write 1 for no terms")
        limits.require_at_most("Terms in the formula", _most_terms(tree), limits.FORMULA_TERMS, FEWER)
        terms: Any = _PARSER.get_terms(code)
        return [[factor.expr for factor in term.factors] for term in sorted(terms.root, key=lambda t: t.degree)]
    except BayestfError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        StopIteration,
    ) as error:
        raise source.refusal("its right side is not a sum of terms, such as 'x + C(site) + x:z'") from error


def _most_terms(node: Any) -> int:
    """An upper bound on the work of expanding a parsed formula, found without expanding it."""
    total = 0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-" and len(node.args) == 2:
        total, node = total + _most_terms(node.args[1]), node.args[0]
    if not isinstance(node, ASTNode):
        return total + 1
    sizes = [_most_terms(argument) for argument in node.args]
    if len(sizes) != 2:
        return total + sum(sizes)
    if node.operator.symbol == "**":
        if sizes[0] == 1:
            raise BayestfError("In a formula, x^2 crosses x with itself, and adds nothing. Write I(x^2) or poly(x, 2).")
        power = str(node.args[1])
        return total + sizes[0] ** min(int(power) if power.isdigit() else 20, 20)
    return total + min(sizes[0] * sizes[1] + (sum(sizes) if node.operator.symbol == "*" else 0), 10**9)

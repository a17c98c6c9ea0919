"""Arithmetic on columns, for formulas, transforms and filters. Nothing is ever passed to `eval`.

Every name and quoted text is first replaced by a token (v0, s1), so that no parser sees the user's own
words and any column name will do. The syntax tree is then walked here, and only what is listed works.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count, suggestion
from bayestf.io.cells import to_numbers
from bayestf.io.columns import label, to_labels
from bayestf.io.dates import month_day, to_dates

FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in ("exp", "log", "log10", "log1p", "log2", "sqrt", "square")},
    **{name: (getattr(np, name), 1) for name in ("sin", "cos", "tan", "tanh", "arcsin")},
    **{name: (getattr(np, name), 1) for name in ("abs", "sign", "round", "floor", "ceil")},
    **{name: (getattr(np, name), 2) for name in ("maximum", "minimum", "power")},
    "I": (np.positive, 1),
    "logit": (lambda p: np.log(p / (1 - p)), 1),
    "clip": (np.clip, 3),
    "where": (lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)), 3),
}
"""Each with its number of arguments."""
OF_DATES: dict[str, Callable[[Array], Array]] = {
    "years": lambda dates: (dates - np.datetime64("2000-01-01")).astype(int) / 365.25,
    "doy": lambda dates: (dates - dates.astype("datetime64[Y]")).astype(int) + 1,
    "month": lambda dates: month_day(dates)[0],
    "weekday": lambda dates: (dates.astype(int) + 3) % 7 + 1,
}
"""Functions of a column of dates: years since the start of 2000, 1 to 366, 1 to 12, and 1 (Monday) to 7."""
LEARNED = ("center", "scale")
"""Functions whose constants are learned from the fitted rows, and kept for new ones."""

BAR = '"|" belongs only in a term of its own, as in y ~ x + (1 | group). Join conditions with "and" or "or"'

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_TESTS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Eq: np.equal,
    ast.NotEq: np.not_equal, ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not,
}  # fmt: skip
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)`|(?P<text>"[^"]*"|'[^']*')|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"""
    r"""|(?P<name>[^\W\d][\w.]*)(?P<after>\s*\(|\s*=(?!=))?|(?P<sign>[-+*/^%:~<>=!,()\[\]{}|])|(?P<space>\s+)|(?P<bad>.)""",
    re.DOTALL,
)


@dataclass(frozen=True)
class Factor:
    """One expression of a formula."""

    name: str
    node: ast.expr

    def call(self, function: str) -> ast.Call | None:
        node = self.node
        return node if isinstance(node, ast.Call) and getattr(node.func, "id", "") == function else None


@dataclass(frozen=True)
class Source:
    """A user's text with its names and quoted texts taken out."""

    original: str
    code: str
    words: Mapping[str, str]

    @classmethod
    def of(cls, text: object, functions: tuple[str, ...] = ()) -> "Source":
        """`functions` are allowed besides the arithmetic ones."""
        if not isinstance(text, str):
            raise BayestfError(f"A formula or expression must be text, not {text!r}.")
        limits.require_at_most("Characters in a formula", len(text), limits.FORMULA_CHARACTERS, "Shorten it.")
        tokens: dict[tuple[str, str], str] = {}
        pieces, depth = [], 0
        for match in _TOKEN.finditer(text):
            pieces.append(_token(match, tokens, (*FUNCTIONS, *OF_DATES, *functions), text))
            depth += (pieces[-1][-1] in "([{") - (pieces[-1][-1] in ")]}")
            limits.require_at_most("Nested brackets", depth, limits.FORMULA_NESTING, "Compute a column first.")
        return cls(text, "".join(pieces), {token: word for (_, word), token in tokens.items()})

    def shown(self, code: str) -> str:
        """Part of the code in the user's words again."""
        quote = {"v": str, "s": repr}
        return re.sub(r"\b[vs][0-9]+\b", lambda m: quote[m[0][0]](self.words[m[0]]), code).strip()

    def parse(self, code: str) -> ast.expr:
        if "|" in code:
            raise self.refusal(BAR)
        try:
            return ast.parse(code.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self.refusal("it is not a complete expression") from error

    def factor(self, node: ast.expr) -> Factor:
        return Factor(self.shown(ast.unparse(node)), node)

    def columns(self, node: ast.AST) -> list[str]:
        """The names that an expression reads. A lag() is read from a column of its own, which is named after it."""
        names, parts = [], [node]
        for part in parts:
            if isinstance(part, ast.Call) and getattr(part.func, "id", "") == "lag":
                names.append(self.factor(part).name)
            elif isinstance(part, ast.Name) and part.id in self.words and part.id[0] == "v":
                names.append(self.words[part.id])
            else:
                parts += ast.iter_child_nodes(part)
        return list(dict.fromkeys(names))

    def refusal(self, reason: str) -> BayestfError:
        return BayestfError(f"{self.original[:200]!r} cannot be read: {reason}.")


def _token(match: re.Match[str], tokens: dict[tuple[str, str], str], functions: tuple[str, ...], text: str) -> str:
    def token(kind: str, word: str) -> str:
        return f" {tokens.setdefault((kind, word), f'{kind}{len(tokens)}')} "

    name, after = match["name"], (match["after"] or "").strip()
    if match["bad"]:
        hint = "Put a column name with odd characters in `backticks`."
        if match["bad"] == "&":
            hint = 'Join conditions with "and" or "or".'
        elif match["bad"] == "=":
            hint = "To compare, use ==."
        raise BayestfError(f"{text[:200]!r} cannot be read: {match['bad']!r} is not allowed. {hint}")
    if name in ("and", "or", "not", "in", "True", "False"):
        return f" {name} {after}"
    if name and after == "(":
        if (function := re.sub(r"^(np|numpy)\.", "", name)) not in functions:
            spline = name in ("bs", "ti", "t2", "cr", "cc") and "s" in functions
            advice = "For a smooth, write s(x), s(x, y) or te(x, y)." if spline else suggestion(name, functions)
            advice = "For a factor, write C(x)." if name in ("factor", "as.factor") and "C" in functions else advice
            raise BayestfError(f"{name}() in {text[:200]!r} is not a known function. {advice}")
        return f" {function}("
    if name and after:
        if name not in ("ref", "k", "bs", "by", "period", "df"):
            hint = " A smooth takes k=, bs=, by= and period=." if "s(" in text else ""
            raise BayestfError(f"{text[:200]!r} cannot be read: '{name}=' is not allowed. To compare, use ==.{hint}")
        return f" {name}="
    if name in ("pi", "np.pi"):
        return " pi "
    if name or match["quoted"]:
        return token("v", name or match["quoted"])
    if match["text"]:
        return token("s", match["text"][1:-1])
    return " " if match["space"] else "**" if match["sign"] == "^" else match[0]


@dataclass
class Evaluator:
    """Evaluates expressions of one source on columns of equal length. Missing values give NaN."""

    source: Source
    column: Callable[[str], pd.Series]
    rows: Any = field(default_factory=lambda: slice(None))
    learned: dict[str, Any] = field(default_factory=dict)
    dayfirst: bool | None = None

    def numbers(self, node: ast.expr) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self._value(node), dtype=float)
        except (RecursionError, OverflowError) as error:
            raise self.source.refusal("it is too long or its numbers too large") from error

    def word(self, node: ast.AST, kind: str) -> str | None:
        """The column name ("v") or quoted text ("s") that a node is, if it is one."""
        return self.source.words.get(node.id) if isinstance(node, ast.Name) and node.id[0] == kind else None

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=bool() | int() | float() as number):
                return np.float64(number)
            case ast.Name(id="pi"):
                return np.float64(np.pi)
            case ast.Name() if (name := self.word(node, "v")) is not None:
                return to_numbers(self.column(name))[self.rows]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(left), self._value(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return _test(ast.Not, self._value(operand))
            case ast.BoolOp(op, operands):
                return reduce(lambda a, b: _test(type(op), a, b), map(self._value, operands))
            case ast.Compare(left, ops, rights):
                pairs = zip([left, *rights], ops, rights, strict=False)
                return reduce(np.multiply, (self._compare(*pair) for pair in pairs))
            case ast.Call(ast.Name(name), args, []) if name in FUNCTIONS:
                function, wanted = FUNCTIONS[name]
                if len(args) != wanted:
                    raise self.source.refusal(f"{name}() takes {count(wanted, 'argument')}")
                return function(*map(self._value, args))
            case ast.Call(ast.Name(part), [argument], []) if part in OF_DATES and (dated := self.word(argument, "v")):
                dates = to_dates([self.column(dated)], self.dayfirst)[self.rows]
                return np.where(np.isnat(dates), np.nan, OF_DATES[part](dates))
            case ast.Call(ast.Name("lag")):
                return to_numbers(self.column(self.source.factor(node).name))[self.rows]
            case ast.Call(ast.Name(name), [argument], []) if name in LEARNED:
                values = np.atleast_1d(self._value(argument))
                if (key := ast.unparse(node)) not in self.learned:
                    self.learned[key] = values.mean(), values.std(ddof=1) if len(values) > 1 else np.nan
                mean, sd = self.learned[key]
                return (values - mean) / (sd if name == "scale" else 1)
        raise self.source.refusal(f"{self.source.shown(ast.unparse(node))[:80]} is not arithmetic on columns")

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        listed = isinstance(op, ast.In | ast.NotIn)
        if listed and not isinstance(right, ast.List | ast.Tuple):
            raise self.source.refusal('"in" needs a list, as in site in ["a", "b"]')
        options = right.elts if listed and isinstance(right, ast.List | ast.Tuple) else [right]
        texts, name = [self.word(option, "s") for option in options], self.word(left, "v")
        negated = isinstance(op, ast.NotEq | ast.NotIn)
        if name is not None and None not in texts and (listed or isinstance(op, ast.Eq | ast.NotEq)):
            codes, labels = to_labels(self.column(name))
            wanted = {label(text) for text in texts}
            self.learned.setdefault("compared", {}).setdefault(name, set()).update(wanted - set(labels))
            return np.array([(text in wanted) != negated for text in labels] + [np.nan])[codes][self.rows]
        values = self._value(left)
        if listed:
            found = reduce(np.maximum, (_test(ast.Eq, values, self._value(o)) for o in options), 0 * values)
            return 1 - found if negated else found
        if type(op) not in _TESTS:
            raise self.source.refusal("that comparison is not allowed")
        return _test(type(op), values, self._value(right))

    def require_texts_found(self) -> None:
        """Refuse a comparison with a text that never occurs, which is most likely a misspelling."""
        for name, absent in self.learned.pop("compared", {}).items():
            for text in sorted(absent):
                known = to_labels(self.column(name))[1]
                raise BayestfError(f"Column {name!r} never has the value {text!r}. {suggestion(text, known)}")


def _test(kind: type, *values: Any) -> Any:
    return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, _TESTS[kind](*values))

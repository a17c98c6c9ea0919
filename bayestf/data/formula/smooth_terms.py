"""A formula's term s(...), as it was written."""

import ast
from dataclasses import dataclass

from bayestf.core import limits
from bayestf.core.errors import require_choice, require_integer
from bayestf.data.formula.expression import Factor, Source
from bayestf.data.formula.splines import KINDS


@dataclass(frozen=True)
class SmoothTerm:
    written: Factor
    arguments: tuple[Factor, ...]
    kind: str
    size: int | None
    by: Factor | None
    period: float | None

    @classmethod
    def of(cls, written: Factor, source: Source) -> "SmoothTerm":
        call = written.call("s")
        assert call is not None
        options = {keyword.arg: keyword.value for keyword in call.keywords}
        if len(call.args) not in (1, 2) or "ref" in options or len(options) < len(call.keywords):
            raise source.refusal("s() takes one or two covariates, and any of k=, bs=, by= and period=")

        def literal(option: str) -> object:
            node = options.get(option)
            if node is None or isinstance(node, ast.Constant):
                return node and node.value
            return source.words.get(getattr(node, "id", ""), source.shown(ast.unparse(node)))

        size, period = literal("k"), literal("period")
        kind = literal("bs") or ("tp" if len(call.args) == 2 else "cr" if period is None else "cc")
        if kind == "re":
            raise source.refusal("write a random effect as (1 | group)")
        require_choice("bs", kind, KINDS)
        if len(call.args) == 2 and kind != "tp":
            raise source.refusal('a smooth of two covariates is a thin-plate spline, bs="tp"')
        if period is not None and not (kind == "cc" and isinstance(period, int | float) and 0 < period < 1e30):
            raise source.refusal('period= must be a positive number, and belongs with bs="cc"')
        by = source.factor(options["by"]) if "by" in options else None
        term = cls(written, tuple(map(source.factor, call.args)), str(kind), size, by, period)  # type: ignore[arg-type]
        if size is not None:
            require_integer(f"k of {term.name}", size, term.least_size, limits.BASIS_FUNCTIONS)
        return term

    @property
    def least_size(self) -> int:
        return 3 if self.kind in ("cr", "tp") and len(self.arguments) == 1 else 4

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(factor.name for factor in self.arguments)

    @property
    def base(self) -> str:
        return f"s({', '.join(self.covariates)})"

    @property
    def name(self) -> str:
        return f"{self.base}:{self.by.name}" if self.by else self.base

"""An entry of a driver's ``by=``, which is written as a term of a formula is."""

import re
from dataclasses import dataclass

from bayestf.core.errors import BayestfError
from bayestf.data.formula.expression import Factor
from bayestf.data.formula.parser import Formula, SmoothTerm


@dataclass(frozen=True)
class Modifier:
    formula: Formula
    """One that has this term alone."""
    factor: Factor
    """What the curve changes with."""
    smooth: SmoothTerm | None

    @classmethod
    def parse(cls, entry: object) -> "Modifier":
        wanted = 'by= takes a column, a driver\'s name or a smooth of one, such as "elevation" or "s(year)"'
        if not isinstance(entry, str):
            raise BayestfError(f"{wanted}, not {entry!r:.80}.")
        is_name = re.fullmatch(r"[^\W\d][\w. ]*", entry.strip())
        try:
            formula = Formula.parse(f"y ~ `{entry.strip()}`" if is_name else f"y ~ {entry}")
        except BayestfError as error:
            raise BayestfError(f"{wanted}. {str(error).replace('y ~ ', '', 1)}") from error
        smooth = formula.smooths[0] if formula.smooths else None
        factors = smooth.arguments if smooth else sum(formula.terms, ())
        has_more = formula.offsets or formula.lags or (smooth and (smooth.by or smooth.kind != "cr"))
        is_single = len(formula.term_names) == 1 and len(factors) == 1
        if not is_single or has_more or factors[0].call("poly") or factors[0].call("ns"):
            raise BayestfError(f"{wanted}, not {entry!r:.80}. Give several as a list.")
        return cls(formula, factors[0], smooth)

    @property
    def name(self) -> str:
        return self.smooth.name if self.smooth else self.factor.name

    @property
    def columns(self) -> list[str]:
        return self.formula.covariates

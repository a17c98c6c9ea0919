"""How firmly a report may state a finding. Only its first sentence is in bold, so that one carries any doubt."""

from typing import NamedTuple, Self

from scipy.special import ndtr

from bayestf.inference.crossval import CrossValidation

_FIRM = 0.01
"""A p-value above this is at most about eight to one against no effect (Sellke, Bayarri and Berger, 2001)."""
_GOOD_SKILL = 0.5


class Evidence(NamedTuple):
    pvalue: float
    skill: CrossValidation | None = None

    def and_estimate(self, estimate: float, se: float) -> Self:
        """Of something that follows from this finding, and must itself differ from zero."""
        return self._replace(pvalue=max(self.pvalue, 2 * float(ndtr(-abs(estimate) / max(se, 1e-300)))))

    @property
    def is_firm(self) -> bool:
        return self.pvalue < _FIRM and (self.skill is None or self.skill.re > 0)

    def doubt(self, claim: str) -> str:
        """A sentence that says why it is not firm. The `claim` is a clause, such as "y changes with x"."""
        if self.pvalue >= _FIRM and self.skill is not None and self.skill.re > _GOOD_SKILL:
            return f"The model predicts held-out data well, but these data do not firmly show that {claim}."
        if self.pvalue >= 0.05:
            return f"These data do not show that {claim}."
        if self.pvalue >= _FIRM:
            return f"There is only weak evidence that {claim}."
        return f"These data suggest that {claim}, but that does not help to predict held-out data."

    def stated(self, claim: str, sentences: list[str]) -> list[str]:
        """The sentences, which lead with the finding only if it is firm."""
        return sentences if self.is_firm else [self.doubt(claim), f"If it is real: {sentences[0]}", *sentences[1:]]

"""The user's own words for columns and drivers, and text that any console can print.

Names run through every sentence and axis of every engine. So a model's labels hold for the length of a public call,
and whatever shows a name to a reader passes it through `worded`. Tables and messages keep the names themselves.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from bayestf.core.errors import BayestfError, suggestion

_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?![(=])")
_SPELT = str.maketrans(
    {
        **{"λ": "lambda", "ψ": "psi", "φ": "phi", "β": "beta", "σ": "sigma", "ρ": "rho", "ν": "nu", "η": "eta"},
        **{"Ω": "Omega", "Γ": "Gamma", "Σ": "Sigma", "≤": "<=", "≥": ">=", "−": "-", "×": "x", "²": "^2"},
    }
)


@dataclass(frozen=True)
class Wording:
    labels: Mapping[str, str] = field(default_factory=dict)
    per: Mapping[str, float] = field(default_factory=dict)
    """For how many units of each driver a report gives its effects."""

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _IN_USE.set(self)
        try:
            yield
        finally:
            _IN_USE.reset(token)


_IN_USE: ContextVar[Wording | None] = ContextVar("wording", default=None)


def wording_in_use() -> Wording:
    return _IN_USE.get() or Wording()


def worded(name: object) -> str:
    """The label of a name; or an expression, such as log(catch), with the labels of the names in it."""
    labels, text = wording_in_use().labels, str(name)
    if text in labels or not labels:
        return labels.get(text, text)
    return _NAME.sub(lambda found: labels.get(found[1] or found[2], found[0]), text)


def checked_labels(labels: object, known: Iterable[object]) -> dict[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(own, str) and own.strip() for own in labels.values()):
        raise BayestfError('labels must map names to words, as in {"temp_c": "Temperature (°C)"}.')
    names = list(dict.fromkeys(map(str, known)))
    for name in map(str, labels):
        if name not in names:
            raise BayestfError(f"labels= has {name!r}, which is no column or driver. {suggestion(name, names)}")
    return {str(name): words for name, words in labels.items()}


def printable(text: str) -> str:
    """As it is, unless standard output cannot take it, as with Windows' code pages. Symbols are then spelt out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if text.encode(encoding, "ignore").decode(encoding) == text:
        return text
    return text.translate(_SPELT).encode(encoding, "backslashreplace").decode(encoding)

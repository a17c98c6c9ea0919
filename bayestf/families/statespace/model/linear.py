"""A matrix whose entries are linear in named parameters, read from numbers and texts such as "1 + 2*k"."""

import math
import numbers
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


class Name(str):
    """A parameter's name as it stands, even if it looks like a number."""


@dataclass(frozen=True, eq=False)
class Linear:
    name: str
    fixed: Array
    """(times, rows, columns), with one time if it does not vary."""
    labels: tuple[str, ...]
    slopes: scipy.sparse.csc_array
    """(entries, parameters)"""

    @classmethod
    def of(cls, name: str, cells: Array, *, plain: bool = False) -> "Linear":
        """Parameters are numbered down the columns, as in MARSS. `plain` texts are names, whatever is in them."""
        if cells.dtype != object:
            return cls(name, _finite(name, cells.astype(float)), (), scipy.sparse.csc_array((cells.size, 0)))
        fixed, labels = np.zeros(cells.size), dict[str, int]()
        forms: dict[str, dict[str, float]] = {}
        rows, columns, values, flat = [], [], [], cells.ravel()
        for place in np.arange(cells.size).reshape(cells.shape).transpose(0, 2, 1).ravel():
            if isinstance(cell := flat[place], numbers.Real | np.bool_):
                fixed[place] = cell
                continue
            if not isinstance(cell, str):
                raise BayestfError(
                    f"The entries of {name} must be numbers or names in rows of equal length, not {cell!r:.80}."
                )
            if cell not in forms:
                forms[cell] = {cell: 1.0} if plain or isinstance(cell, Name) else _linear_form(name, cell)
            for label, coefficient in forms[cell].items():
                if not label:
                    fixed[place] = coefficient
                    continue
                rows.append(place)
                columns.append(labels.setdefault(label, len(labels)))
                values.append(coefficient)
        slopes = scipy.sparse.csc_array((values, (rows, columns)), (cells.size, len(labels)), dtype=float)
        return cls(name, _finite(name, fixed.reshape(cells.shape)), tuple(labels), slopes)

    @property
    def names(self) -> list[str]:
        return [f"{self.name}.{label}" for label in self.labels]

    def __call__(self, values: Array) -> Array:
        return self.fixed + (self.slopes @ values).reshape(self.fixed.shape)

    @cached_property
    def free(self) -> Array:
        """Which entries hold a parameter."""
        return np.asarray(abs(self.slopes).sum(axis=1) > 0).reshape(self.fixed.shape)

    def nearest(self, target: Array) -> Array:
        """The parameters that come nearest to a matrix."""
        gram = (self.slopes.T @ self.slopes).toarray()
        return np.linalg.lstsq(gram, self.slopes.T @ (target - self.fixed).ravel())[0]

    def typical(self, sizes: Array) -> Array:
        """The size of each parameter, for entries of these sizes."""
        sizes, slopes = np.broadcast_to(sizes, self.fixed.shape).ravel(), self.slopes
        spans = map(slice, slopes.indptr, slopes.indptr[1:])
        return np.array([np.median(sizes[slopes.indices[own]] / np.abs(slopes.data[own])) for own in spans])

    def mirrored(self, signs: Array) -> Array | None:
        """The signs of the parameters that multiply the entries by these signs, or None if there are none."""
        signs = np.broadcast_to(signs, self.fixed.shape).ravel()
        mean = (signs @ abs(self.slopes)) / abs(self.slopes).sum(axis=0)
        possible = not self.fixed.ravel()[signs < 0].any() and np.allclose(np.abs(mean), 1)
        return np.sign(mean) if possible else None


def _finite(name: str, values: Array) -> Array:
    if not np.isfinite(values).all():
        raise BayestfError(f"{name} has an entry that is missing or not finite.")
    return values


def _linear_form(name: str, text: str) -> dict[str, float]:
    """The coefficient of each name, and of "" the constant. As in R, a hyphen inside a word is part of a name."""
    marked = re.sub(rf"(^|[-+*\s])({_NUMBER})\s*-", r"\1\2 - ", text)
    marked = re.sub(r"(?<=[^-+*\s])(\s+-\s*|-\s+|-(?=[0-9.]+\s*\*))", "+-", marked)
    form: dict[str, float] = {}
    for term in re.split(r"(?<![0-9.][eE])\+", marked.strip().removeprefix("+")):
        coefficient, labels = 1.0, []
        for part in term.split("*"):
            signs, rest = re.fullmatch(r"(?s)([-\s]*)(.*?)\s*", part).groups()  # type: ignore[union-attr]
            coefficient *= (-1) ** signs.count("-")
            if re.fullmatch(_NUMBER, rest):
                coefficient *= float(rest)
            else:
                labels.append(rest)
        if len(labels) > 1 or "" in labels or not math.isfinite(coefficient) or re.search(r"/\s*[0-9]|\^", term):
            raise BayestfError(f'In {name}, {text[:80]!r} is not a name or a linear form such as "1 + 2*k".')
        form["".join(labels)] = form.get("".join(labels), 0.0) + coefficient
    return {label: coefficient for label, coefficient in form.items() if coefficient}

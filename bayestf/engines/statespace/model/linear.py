"""Matrices whose entries are linear in named parameters θ, and the system that they make up."""

import copy
import itertools
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.engines.statespace.model.diffuse import DiffuseStart
from bayestf.engines.statespace.model.forcing import CurvePriors, Forcing
from bayestf.numerics.kalman.filter import Kalman, System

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


class Assembly:
    """The covariates c and d, which may reach beyond the data, become part of U and A. θ ends with the drivers'."""

    def __init__(
        self,
        matrices: Mapping[str, Linear],
        c: Array,
        d: Array,
        tinitx: int,
        diffuse: DiffuseStart | None,
        forcing: Forcing | None,
    ) -> None:
        self.forcing, self.diffuse = forcing, diffuse
        edges = np.cumsum([0, *(len(matrix.labels) for matrix in matrices.values())])
        parts = {}
        for (key, matrix), first in zip(matrices.items(), edges, strict=False):
            slopes = matrix.slopes @ scipy.sparse.eye_array(len(matrix.labels), edges[-1], k=first)
            parts[key] = (matrix.fixed.shape, scipy.sparse.hstack([matrix.fixed.reshape(-1, 1), slopes], "csr"))
        for key, effects, values in (("U", "C", c), ("A", "D", d)):
            if values.size:
                total = _times(*parts[key], np.ones((len(values), 1))) + _times(*parts[effects], values)
                parts[key] = ((len(values), *parts[key][0][1:]), total)
        if diffuse and diffuse.waits.any():
            parts["B"] = _held(*parts["B"], diffuse, np.eye(len(diffuse.waits)))
            parts["U"] = _held(*parts["U"], diffuse, np.zeros(1))
        shapes, maps = zip(*(parts[key] for key in System._fields[:8]), strict=True)
        whole = scipy.sparse.vstack(maps, "csr")
        self._fixed, self._slopes = whole[:, [0]].toarray().ravel(), whole[:, 1:]
        self._slopes = self._slopes.toarray() if math.prod(whole.shape) < 20_000 else self._slopes
        self._transposed, self._start = self._slopes.T, (bool(tinitx), diffuse is not None)
        spans = itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *map(math.prod, shapes)]).tolist()))
        self._pieces = list(zip(spans, shapes, strict=True))

    def _split(self, entries: Array) -> tuple[Array, ...]:
        return tuple([entries[span].reshape(shape) for span, shape in self._pieces])

    def _without_inputs(self, theta: Array) -> System:
        matrices = self._split(self._fixed + self._slopes @ theta[: self._slopes.shape[1]])
        return System._make((*matrices, *self._start, None))

    def curve_priors(self, theta: Array) -> CurvePriors:
        assert self.forcing is not None
        return self.forcing.at(theta[self._slopes.shape[1] :])

    def system(self, theta: Array, priors: CurvePriors | None = None) -> System:
        """`priors` are θ's own, if they are at hand."""
        system = self._without_inputs(theta)
        return system._replace(inputs=(priors or self.curve_priors(theta)).inputs) if self.forcing else system

    def with_forcing(self, forcing: Forcing | None) -> "Assembly":
        other = copy.copy(self)
        other.forcing = forcing
        return other

    def loglik(self, theta: Array, y: Array) -> tuple[float, Array]:
        """With its exact gradient."""
        priors = self.curve_priors(theta) if self.forcing else None
        kalman, grad = Kalman(self.system(theta, priors), y), np.zeros(len(self._fixed))
        kalman.smooth_into(grads := self._split(grad))
        value = kalman.loglik
        if self.diffuse and self.diffuse.settling is not None and np.isfinite(value):
            jacobian, grad_moves, grad_loads = self.diffuse.log_jacobian(kalman.system.B, kalman.system.Z)
            value, grads[0][:], grads[3][:] = value + jacobian, grads[0] + grad_moves, grads[3] + grad_loads
        gradient = self._transposed @ grad
        return value, gradient if priors is None else np.concatenate([gradient, priors.gradient(kalman)])


def _held(
    shape: tuple[int, ...], entries: scipy.sparse.csr_array, start: DiffuseStart, instead: Array
) -> tuple[tuple[int, ...], scipy.sparse.csr_array]:
    """A matrix's shape and entries, with the rows of `instead` wherever a state is held."""
    longer = (max(shape[0], start.steps), *shape[1:])
    t, i, j = np.indices(longer).reshape(3, -1)
    is_held = start.is_held(longer[0])[t, i]
    kept = entries[np.ravel_multi_index((np.minimum(t, shape[0] - 1), i, j), shape)].multiply(~is_held[:, None])
    fixed = np.broadcast_to(instead, longer).ravel() * is_held
    return longer, (kept + scipy.sparse.csr_array((fixed, (np.arange(len(t)), 0 * t)), kept.shape)).tocsr()


def _times(shape: tuple[int, ...], entries: scipy.sparse.csr_array, values: Array) -> scipy.sparse.csr_array:
    """The entries of matrix[t]·values[t] for every step, from those of the matrix."""
    t, i, j = np.indices((len(values), *shape[1:])).reshape(3, -1)
    places = (t * shape[1] + i, np.ravel_multi_index((np.minimum(t, shape[0] - 1), i, j), shape))
    return scipy.sparse.csr_array((values[t, j], places), (len(values) * shape[1], math.prod(shape))) @ entries

"""From the arguments of MARSS to its matrices, with the R package's words, defaults and names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.engines.statespace.model.linear import Linear, Name
from bayestf.io.columns import label

DEFAULTS = {
    "Z": "identity",
    "A": "scaling",
    "R": "diagonal and equal",
    "B": "identity",
    "U": "unconstrained",
    "Q": "diagonal and unequal",
    "x0": "unconstrained",
    "V0": "zero",
    "C": "unconstrained",
    "D": "unconstrained",
}
"""In the order of the parameters."""
VARIANCES = ("R", "Q", "V0")
VECTORS = ("A", "U", "x0")
_SQUARE_WORDS = ("identity", "diagonal and equal", "diagonal and unequal", "equalvarcov")


def read_matrices(given: Mapping[str, Any], data: Observations) -> tuple[dict[str, Linear], tuple[str, ...]]:
    """All ten matrices, and the names of the states."""
    for key, covariates in (("C", data.c), ("D", data.d)):
        if not covariates.names and given.get(key) is not None and not _is(given[key], "zero"):
            raise BayestfError(f"{key} is given, but not its covariates {key.lower()}.")
    specs = {key: DEFAULTS[key] if given.get(key) is None else given[key] for key in DEFAULTS}
    specs |= {key: "zero" for key, covariates in (("C", data.c), ("D", data.d)) if not covariates.names}
    specs["Z"], states = _states(specs, data)
    limits.require_at_most("States", len(states), limits.STATES, "Let several series share a state, through Z.")
    columns = {"R": data.names, "C": data.c.names, "D": data.d.names} | dict.fromkeys(VECTORS, ("",))
    matrices: dict[str, Linear] = {}
    for key, spec in specs.items():
        rows = data.names if key in ("Z", "A", "R", "D") else states
        if key == "A" and _is(spec, "scaling"):
            matrices[key] = Linear.of(key, _scaling(matrices["Z"], rows), plain=True)
        elif isinstance(spec, str):
            matrices[key] = Linear.of(key, _of_word(key, spec, rows, columns.get(key, states))[None], plain=True)
        else:
            cells = _conforming(key, spec, len(rows), len(columns.get(key, states)), data.axis.size)
            matrices[key] = Linear.of(key, cells)
    return matrices, states


def _is(spec: object, word: str) -> bool:
    return isinstance(spec, str) and spec == word


def is_diffuse(given: Mapping[str, Any]) -> bool:
    return _is(given.get("V0"), "diffuse")


def require_suits_diffuse(matrices: Mapping[str, Linear], states: Sequence[str]) -> None:
    if matrices["x0"].labels:
        raise BayestfError(
            'With V0="diffuse" the start is integrated out, so x0 has nothing to estimate. Leave x0 out.'
        )
    loads = matrices["Z"]
    unscaled = loads.free.any(axis=(0, 1)) & ~((loads.fixed != 0) & ~loads.free).any(axis=(0, 1))
    if unscaled.any():
        raise BayestfError(
            f'With V0="diffuse" the likelihood grows without bound as the loadings of {states[unscaled.argmax()]} '
            "shrink. Fix one of them in Z, or give V0 numbers."
        )


def as_cells(key: str, spec: Any) -> Array:
    """Numbers as floats, and anything else as objects."""
    spec = spec.to_numpy() if isinstance(spec, pd.DataFrame | pd.Series | pd.Categorical | pd.Index) else spec
    if isinstance(spec, np.ndarray) and spec.dtype.kind in "fiub":
        return spec.astype(float)
    try:
        cells = np.array(spec, dtype=object)
    except ValueError:
        cells = None
    if cells is None or (cells.ndim == 1 and any(isinstance(cell, list | tuple) for cell in cells)):
        raise BayestfError(f"The rows of {key} must have equal lengths.")
    return cells


def _states(specs: Mapping[str, Any], data: Observations) -> tuple[Any, tuple[str, ...]]:
    """Z, with any labels turned into a matrix; and the states."""
    spec, series = specs["Z"], len(data.names)
    spec = ["1"] * series if _is(spec, "onestate") else spec
    if isinstance(spec, str):
        written = (as_cells(key, specs[key]) for key in ("B", "Q", "x0", "V0", "U") if not isinstance(specs[key], str))
        size = next((len(cells) for cells in written if cells.ndim in (1, 2)), series)
        size = series if spec in _SQUARE_WORDS else size
    elif (cells := as_cells("Z", spec)).ndim == 1 and not any(np.ndim(cell) for cell in cells):
        labels = [label(cell) for cell in cells]
        if len(labels) != series or "" in labels or any(isinstance(cell, float) and cell % 1 for cell in cells):
            raise BayestfError(
                f"As a flat list, Z needs one state's label for each of the {series} series, as in ['north', 'north', "
                "'south']. Write a matrix as a list of rows."
            )
        states = tuple(dict.fromkeys(labels))
        return np.array([[own == state for state in states] for own in labels], float), states
    else:
        size = cells.shape[2 if len(cells) == data.axis.size else 1] if cells.ndim == 3 else (1, *cells.shape)[-1]
        spec = "identity" if cells.shape == (series, series) and (cells == np.eye(series)).all() else spec
    if _is(spec, "identity"):
        return spec, tuple(f"X.{name}" for name in data.names)
    return spec, tuple(f"X{j + 1}" for j in range(size))


def _conforming(key: str, spec: Any, rows: int, columns: int, steps: int) -> Array:
    cells = as_cells(key, spec)
    if cells.ndim < 2 and cells.size == rows * columns and 1 in (rows, columns):
        cells = cells.reshape(rows, columns)
    if key not in ("x0", "V0") and cells.shape != (steps, rows, columns) == (steps, *cells.shape[:2]):
        # R puts time last.
        cells = cells.transpose(2, 0, 1) if cells.shape[2:] == (steps,) else cells
    if cells.shape == (rows, columns):
        return cells[None]
    if cells.shape == (steps, rows, columns) and key not in ("x0", "V0"):
        return cells
    first = "series" if key in ("Z", "A", "R", "D") else "state"
    second = {"R": "series", "C": "covariate", "D": "covariate"}.get(key, "state")
    wanted = f"a row for each {first}" if key in VECTORS else f"a row for each {first} and a column for each {second}"
    found = " × ".join(map(str, cells.shape)) or "one entry"
    message = f"{key} must be {rows} × {columns}, with {wanted}, but it is {found}."
    if cells.ndim == 3 and key not in ("x0", "V0"):
        message += f" To vary in time, it needs one such matrix for each of the {steps} steps."
    raise BayestfError(message)


def extended(matrix: Linear, future: Any, known: int, steps: int) -> Linear:
    """A matrix followed by its future values, which may name its parameters."""
    _, rows, columns = matrix.fixed.shape
    later = Linear.of(matrix.name, _conforming(matrix.name, future, rows, columns, steps))
    if unknown := set(later.labels) - set(matrix.labels):
        raise BayestfError(f"The fitted {matrix.name} has no {unknown.pop()!r}. {suggestion('', matrix.labels)}")
    order = np.array([[own == other for other in matrix.labels] for own in later.labels], float)
    parts = [
        (matrix.fixed, matrix.slopes, known),
        (later.fixed, later.slopes @ order.reshape(len(later.labels), len(matrix.labels)), steps),
    ]
    fixed, slopes = [], []
    for values, own, size in parts:
        entries = np.resize(np.arange(values.size), size * values[0].size)
        fixed.append(values.ravel()[entries].reshape(size, *values.shape[1:]))
        slopes.append(scipy.sparse.csr_array(own)[entries])
    return Linear(matrix.name, np.concatenate(fixed), matrix.labels, scipy.sparse.vstack(slopes, "csc"))


def _of_word(key: str, word: str, rows: Sequence[str], columns: Sequence[str]) -> Array:
    words = ["zero", "unconstrained", *([] if key in VECTORS else _SQUARE_WORDS)]
    words += [] if key in VARIANCES else ["equal", "unequal"]
    if word not in words:
        others = {"A": ["scaling"], "Z": ["onestate"], "V0": ["diffuse"]}.get(key, [])
        raise BayestfError(
            f"{key}={word!r} is not known. {suggestion(word, words + others)} Or write it as a list of rows."
        )
    if word in _SQUARE_WORDS and len(rows) != len(columns):
        raise BayestfError(f"{key}={word!r} needs a square matrix, and {key} is {len(rows)} × {len(columns)}.")

    def entry(i: int, j: int) -> object:
        if word in ("zero", "identity") or (word.startswith("diagonal") and i != j):
            return float(word == "identity" and i == j)
        if len(rows) == len(columns) == 1:
            return key
        if word in ("equal", "diagonal and equal", "equalvarcov"):
            return "1" if word == "equal" else "diag" if i == j else "offdiag"
        if word == "diagonal and unequal" or (key in ("C", "D") and len(columns) > 1):
            return f"({rows[i]},{columns[j]})"
        if key in (*VECTORS, "C", "D"):
            return rows[i]
        return f"({max(i, j) + 1},{min(i, j) + 1})" if key in VARIANCES else f"({i + 1},{j + 1})"

    cells = [entry(i, j) for i in range(len(rows)) for j in range(len(columns))]
    return np.array(cells, object).reshape(len(rows), len(columns))


def _scaling(loads: Linear, series: Sequence[str]) -> Array:
    """The first series that observes a state has no offset, and the others each have their own."""
    design = loads.fixed[0]
    if len(loads.fixed) > 1 or loads.labels or not (np.isin(design, (0, 1)).all() and (design.sum(axis=1) == 1).all()):
        raise BayestfError(
            'A="scaling", the default, needs a constant Z with one 1 in each row and zeros elsewhere. Give A, '
            'such as A="zero".'
        )
    first = design.argmax(axis=0)[design.any(axis=0)]
    return np.array([0.0 if i in first else name for i, name in enumerate(series)], object).reshape(1, -1, 1)


def dfa_matrices(series: int, trends: int) -> dict[str, Any]:
    """As MARSS's form="dfa": loadings that are zero above the diagonal, on random walks of unit variance."""
    apart = "," if trends > 9 else ""
    loads = [[Name(f"{i + 1}{apart}{j + 1}") if j <= i else 0 for j in range(trends)] for i in range(series)]
    return {"Z": loads, "A": "zero", "U": "zero", "Q": "identity", "x0": "zero", "V0": 5 * np.eye(trends)}

"""`identifiability`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, require_flag
from bayestf.core.progress import in_progress
from bayestf.core.wording import printable
from bayestf.numerics.identifiability import hidden_change

_ERRORS = ("independent", "exchangeable", "diagonal", "ma1", "unrestricted", "known", "ratio")
_WHY = {
    "independent": "with the errors' matrix known up to its scale, ZΣ_uZ' {} take up a change in that scale",
    "exchangeable": "ZΣ_uZ' {} take up a change in the variance and correlation, as it can if Z spans a constant",
    "diagonal": "ZΣ_uZ' {} take up a change in the variances, as it can if Z fits some point exactly (a leverage of 1)",
    "ma1": "ZΣ_uZ' {} take up a change in the MA(1) errors, whose rank is at least the number of points less one",
    "unrestricted": "an unrestricted Σ_ε {} take up a change in ZΣ_uZ'",
    "known": "with Σ_ε known, or its ratio to ZΣ_uZ', Σ_u {} change unseen, as it can if Z lacks full rank",
}


@dataclass(frozen=True, eq=False)
class Identifiability:
    """A verdict, which is also its truth value.

    Attributes
    ----------
    witnesses
        If the model is not identifiable, two sets of parameters with the same covariance. Each has ``"random_cov"``
        and ``"error_cov"`` (a list, for many subjects), and with a response ``"slopes"`` and ``"response_variance"``.
    """

    identifiable: bool
    reason: str
    witnesses: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)

    def __bool__(self) -> bool:
        return self.identifiable

    def __str__(self) -> str:
        return printable(self.reason)


@in_progress("Checking")
def identifiability(
    Z: Any, errors: Any = "independent", *, random: Any = "unrestricted", shared: bool = True, response: bool = False
) -> Identifiability:
    """Whether ``y = Xβ + Zu + ε`` lets the covariances of u and of ε be told apart (Wang, 2008, chapter 2).

    Parameters
    ----------
    Z
        A matrix with a row for each point, or a list of them: one for each subject, all with the same Σ_u.
    errors
        The structure of Σ_ε: ``"independent"``, a known matrix R (or one for each subject) for σ²R, ``"exchangeable"``,
        ``"diagonal"``, ``"ma1"`` or ``"unrestricted"``. Or Σ_ε is ``"known"``, or its ``"ratio"`` to ZΣ_uZ' is.
    random
        That of Σ_u: ``"unrestricted"``, a matrix that is known up to its scale, or ``"known"``.
    shared
        Whether subjects share the errors' parameters. Diagonal ones are shared only if all have equally many points.
    response
        Add a response ``w = slopes'u + noise``, as functional regression does.

    Returns
    -------
    Identifiability
        True or false, and the reason in words when printed.

    Examples
    --------
    >>> line = [[1, -1], [1, 0], [1, 1], [1, 2]]
    >>> bool(bt.identifiability(line, errors="ma1")), bool(bt.identifiability(line, errors="exchangeable"))
    (True, False)
    """
    require_flag("shared", shared)
    require_flag("response", response)
    designs, many = _matrices("Z", Z)
    width, word = designs[0].shape[1], errors if isinstance(errors, str) else "independent"
    require_choice("errors", word, _ERRORS)
    if any(design.shape[1] != width for design in designs):
        raise BayestfError("All subjects' Z must have the same columns.")
    limits.require_at_most("Columns of Z", width, 60, "Check a smaller model.")
    limits.require_memory("These matrices", 40.0 * sum(len(design) ** 2 for design in designs), "Use fewer points.")
    typical = [np.eye(len(design)) for design in designs]
    if not isinstance(errors, str):
        typical = _covariances("errors", errors, [len(design) for design in designs])
    if isinstance(random, str):
        require_choice("random", random, ("unrestricted", "known"))
        if random == "known":
            return Identifiability(True, "Identifiable: with Σ_u known, Σ_ε is all the rest of the covariance.")
        known, start = None, np.diag(1 / ((np.vstack(designs) ** 2).mean(axis=0) + ~np.vstack(designs).any(axis=0)))
    else:
        start = (known := np.array(_covariances("random", random, [width])))[0]
    change: Array | None = start
    if word != "unrestricted":
        alike = word != "diagonal" or len({len(design) for design in designs}) == 1
        change = hidden_change(designs, [_basis(word, cov) for cov in typical], known, shared=shared and alike)
    why = _WHY["known" if word == "ratio" else word].format("cannot" if change is None else "can")
    if change is None:
        return Identifiability(True, f"Identifiable: {why}.")
    witnesses = _witnesses(designs, start, typical, change, many=many, response=response)
    return Identifiability(False, f"Not identifiable: {why}.", witnesses)


def _matrices(name: str, given: Any) -> tuple[list[Array], bool]:
    try:
        many = isinstance(given, list | tuple | np.ndarray) and np.ndim(given[0]) == 2
        found = [np.array(part, float) for part in (given if many else [given])]
        if all(part.ndim in (1, 2) and part.size and np.isfinite(part).all() for part in found):
            return [part.reshape(len(part), -1) for part in found], many
    except (TypeError, ValueError, IndexError):
        pass
    raise BayestfError(f"{name} must be a matrix of finite numbers, or a list of them.")


def _covariances(name: str, given: Any, sizes: list[int]) -> list[Array]:
    found, many = _matrices(name, given)
    found = found if many else found * len(sizes)
    suits = [part.shape for part in found] == [(size, size) for size in sizes]
    if not suits or not all(np.allclose(part, part.T) and np.linalg.eigvalsh(part)[0] > 0 for part in found):
        raise BayestfError(f"{name} must be a word, or a symmetric, positive definite matrix that conforms with Z.")
    return found


def _basis(word: str, typical: Array) -> Array | None:
    size = len(typical)
    others = {"exchangeable": [1 - np.eye(size)], "ma1": [np.eye(size, k=1) + np.eye(size, k=-1)]}
    if word == "diagonal":
        return None
    return np.zeros((0, size, size)) if word in ("known", "ratio") else np.array([typical, *others.get(word, [])])


def _witnesses(
    designs: list[Array], start: Array, typical: list[Array], change: Array, *, many: bool, response: bool
) -> tuple[dict[str, Any], ...]:
    """The change is scaled down until both sets are valid. The response's follow Theorem 2.5.1."""
    undone = [design @ change @ design.T for design in designs]
    pairs = zip([change, *undone], [start, *typical], strict=True)
    step = 0.2 / max(np.abs(scipy.linalg.eigvalsh(moved, base)).max() for moved, base in pairs)
    found, slopes = [], 1 / np.sqrt(len(start) * start.diagonal())
    for size in (0, step):
        cov, errors = start + size * change, [base - size * moved for base, moved in zip(typical, undone, strict=True)]
        found.append({"random_cov": cov, "error_cov": errors if many else errors[0]})
        if response:
            own = np.linalg.solve(cov, start @ slopes)
            found[-1] |= {"slopes": own, "response_variance": 2 * slopes @ start @ slopes - own @ cov @ own}
    return tuple(found)

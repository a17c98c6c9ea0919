"""`screen`: one model for each of many responses or sites, with control of false discoveries."""

import inspect
import json
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError, collected_warnings, count, listing, require_choice, suggestion, warn
from bayestf.core.files import write_atomically
from bayestf.core.wording import printable
from bayestf.data.formula.parser import Formula
from bayestf.inference.runs import Folder, Piece, Run
from bayestf.io.cells import FILE_ROW, row_number
from bayestf.io.columns import find_column, matches, require_table, to_labels
from bayestf.models.base import Model
from bayestf.models.functional import FunctionalRegression
from bayestf.models.gam import GAM
from bayestf.models.transfer import TransferFunction
from bayestf.screening import tables as screening

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """What `screen` found.

    Attributes
    ----------
    table
        A row for each response or site: its test, `qvalue`, whether it is a `discovery`, the curve's `total` and
        `windows`, what `check()` found, and any `warnings` or `error`. The intervals do not allow for the selection.
    curves
        Each fit's curve with its pointwise band, by position.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    _scope: screening.Scope

    @property
    def discoveries(self) -> pd.DataFrame:
        """The rows of `table` that are discoveries, the strongest first."""
        return screening.ranked(self.table).query("discovery")

    def __repr__(self) -> str:
        return printable(screening.summary(self.table, self._scope))

    def plot(self) -> "Figure":
        """Draw the curves in standard errors, and the sorted p-values.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayestf.reporting.plots.style import on_new_figure
        from bayestf.screening.page import draw

        return on_new_figure(partial(draw, table=self.table, curves=self.curves, scope=self._scope))

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
        """Write one self-contained HTML file.

        Parameters
        ----------
        path, title
            The file, and its heading.

        Returns
        -------
        Path
        """
        return write_atomically(path, self._page(title))

    def _page(self, title: str | None) -> bytes:
        from bayestf.screening.page import html

        return html(self.table, self.curves, self._scope, title).encode()


def screen(
    formula: str,
    data: pd.DataFrame,
    *,
    responses: Sequence[str] | None = None,
    by: str | None = None,
    model: type[Model] = TransferFunction,
    name: str | None = None,
    fdr: float = 0.05,
    method: str = "bh",
    fit: Mapping[str, Any] | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    checkpoint: Folder = None,
    progress: bool = True,
    **options: Any,
) -> Screening:
    """Fit a model to each of many responses or sites, test its curve in each, and control the false discovery rate.

    A fit that fails is reported, and counts as a test that found nothing.

    Parameters
    ----------
    formula, data
        As for the model.
    responses
        Columns that each in turn take the place of a name on the formula's left side that is not in `data`.
    by
        A column whose groups are fitted apart.
    model, options
        `TransferFunction`, `GAM` or `FunctionalRegression`, and its other arguments.
    name
        The driver or smooth to test, if there are several.
    fdr, method
        The false discovery rate, by Benjamini and Hochberg's rule (``"bh"``), or by Benjamini and Yekutieli's
        (``"by"``), which holds under any dependence.
    fit
        The arguments of `fit()`.
    seed, executor, checkpoint, progress
        As in `Fit.bootstrap`. Each fit is one piece.

    Returns
    -------
    Screening
        With its `table`, `curves` and `discoveries`.

    Examples
    --------
    >>> tables = bt.example_data()
    >>> soi = bt.Window(tables["soi"], "soi", start="01-01", end="12-31")
    >>> found = bt.screen("log(rain_mm) ~ 1", tables["rainfall"], by="state", time="year", drivers=[soi], seed=1)
    >>> len(found.table)
    4
    """
    run = Run.checked(seed, executor, checkpoint, progress)
    require_choice("method", method, screening.METHODS)
    if not isinstance(fdr, numbers.Real) or not 0 < float(fdr) < 1:
        raise BayestfError(f"fdr must lie between 0 and 1, such as 0.05, not {fdr!r}.")
    if model not in (TransferFunction, GAM, FunctionalRegression):
        raise BayestfError("model= must be the class bt.TransferFunction, bt.GAM or bt.FunctionalRegression.")
    if responses is None and by is None:
        raise BayestfError("A screen needs responses=, a list of columns, or by=, the column of sites.")
    if options.get("group") or options.get("response"):
        raise BayestfError("A screen tests one curve in each fit, so it takes by= and not group= or response=.")
    if options.get("labels"):
        raise BayestfError("A screen shows its fits under their columns' names, and takes no labels=.")
    _require_arguments(model, "formula", "data", **options)
    if not isinstance(fit, Mapping | None):
        raise BayestfError('fit= must map the arguments of fit() to their values, as in {"criterion": "ml"}.')
    _require_arguments(model.fit, "self", **fit or {})
    data = require_table(data, "The data")
    data = data.set_axis(pd.Index([row_number(i, data.index) for i in range(len(data))], name=FILE_ROW))
    parts = {
        (*site, *response): table
        for site, rows in _sites(data, by)
        for response, table in _responses(Formula.parse(formula), rows, responses)
    }
    seeds = np.random.SeedSequence(seed).generate_state(len(parts)).tolist()
    job = partial(_tested, model, formula, options, dict(fit or {}), name)
    pieces = run.map(job, list(zip(parts.values(), seeds, strict=True)), "Screening")
    keys = ([] if by is None else ["group"]) + ([] if responses is None else ["response"])
    outcomes = dict(zip(parts, (json.loads(text.item()) for (text,) in pieces), strict=True))
    table, curves, scope = screening.gathered(outcomes, keys, formula, float(fdr), method)
    for doubt in screening.doubts(table, scope):
        warn(doubt)
    return Screening(table, curves, scope)


def _require_arguments(call: Any, /, *first: object, **given: object) -> None:
    signature = inspect.signature(call)
    known = list(signature.parameters)[len(first) :]
    for key in given.keys() - known:
        raise BayestfError(f"{call.__name__} has no argument {key!r}. {suggestion(key, known)}")
    try:
        signature.bind(*first, **given)
    except TypeError as error:
        raise BayestfError(f"{call.__name__} is {error}.") from error


def _sites(data: pd.DataFrame, by: str | None) -> Iterator[tuple[tuple[str, ...], pd.DataFrame]]:
    if by is None:
        yield (), data
        return
    codes, labels = to_labels(find_column(data, by, "The data"))
    if (codes < 0).any():
        warn(f"{count(int((codes < 0).sum()), 'row')} without {by!r} left out: {listing(data.index[codes < 0])}.")
    yield from (((label,), data[codes == code]) for code, label in enumerate(labels))


def _responses(formula: Formula, data: pd.DataFrame, names: Any) -> Iterator[tuple[tuple[str, ...], pd.DataFrame]]:
    if names is None:
        yield (), data
        return
    if isinstance(names, str) or not np.iterable(names) or not len(names := list(names)):
        raise BayestfError(f"responses= must be a list of columns, not {names!r}.")
    columns = [find_column(data, name, "The data") for name in names]
    if len({column.name for column in columns}) < len(columns):
        raise BayestfError("responses= names a column twice.")
    left = formula.source.columns(formula.response.node)
    if len(new := [name for name in left if not matches(data, name)]) != 1:
        raise BayestfError(
            "With responses=, the formula's left side needs one name that is not a column, to stand for each of them, "
            f"as in 'log(value) ~ 1'. "
            f"The data {'lack' if new else 'have'} {listing(map(repr, new or left))}."
        )
    covariates = {found for name in formula.covariates for found in matches(data, name)}
    rest = data.drop(columns=[column.name for column in columns if column.name not in covariates])
    yield from (((str(column.name),), rest.assign(**{new[0]: column})) for column in columns)


def _tested(
    model: type, formula: str, options: dict, fitting: dict, name: str | None, task: tuple[pd.DataFrame, int]
) -> Piece:
    with collected_warnings() as said:
        try:
            fit = model(formula, task[0], **options).fit(**fitting)
            permutations = {"n": 9999} if model is FunctionalRegression else {}
            test = fit.test(name, task[1], progress=False, **permutations)
            found = screening.outcome(fit._engine.one_curve(name), len(fit.residuals()), test)
            found["checks"] = ", ".join(dict.fromkeys(finding.kind for finding in fit.check()))
        except (BayestfError, np.linalg.LinAlgError) as error:
            found = {"error": str(error)}
    return (json.dumps(found | {"warnings": " ".join(dict.fromkeys(said))}, default=str),)

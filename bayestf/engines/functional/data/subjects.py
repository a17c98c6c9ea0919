"""From a table of subjects and their curves to arrays, with an account of all that is left out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, is_unusable
from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError, count, listing, suggestion
from bayestf.data.formula.coding import Coding, missing_values
from bayestf.data.formula.parser import Formula
from bayestf.engines.functional.data.curves import Curves
from bayestf.io.cells import row_name
from bayestf.io.columns import find_column, places, require_table, to_labels
from bayestf.io.table import NOTES


@dataclass(frozen=True)
class Study:
    """What says how the tables become a `Cohort`."""

    formula: Formula
    subject: str
    curves: Curves
    response: Curves | None
    group: str | None
    related: str | None
    cluster: str | None

    @property
    def response_columns(self) -> list[str]:
        return [] if self.response else self.formula.source.columns(self.formula.response.node)


@dataclass(frozen=True, eq=False)
class Cohort:
    design: Array
    """(subjects, coefficients), with the intercept first."""
    curves: Observed
    response: Observed
    """Less any offset."""
    group: Index
    relatives: Index
    """Subjects without relatives each have their own."""
    unit: Index
    """What is resampled and held out whole."""

    def take(self, kept: Index) -> "Cohort":
        curves, response = self.curves.take(kept), self.response.take(kept)
        return Cohort(self.design[kept], curves, response, self.group[kept], self.relatives[kept], self.unit[kept])


class Subjects:
    """`used` holds each subject's row of `table`, in order. A saved result gives it, and the curves, as `stored`."""

    def __init__(self, study: Study, data: object, stored: tuple[Index, Observed, Observed] | None = None) -> None:
        formula, table = study.formula, require_table(data, "The data")
        limits.require_at_most("Subjects", len(table), limits.RESPONSE_ROWS, "Use a sample of them.")
        if formula.smooths or formula.random or not formula.intercept or (study.response and formula.offsets):
            raise BayestfError(
                "A functional regression's formula has an intercept, factors and linear terms such as poly(x, 2). For "
                "relatives, give related=."
            )
        marks = [name for name in (study.group, study.related, study.cluster) if name is not None]
        names = [study.subject, *study.response_columns, *formula.covariates, *marks]
        self.table = table[list(dict.fromkeys(find_column(table, name, "The data").name for name in names))].copy()
        self.account: list[str] = list(table.attrs.get(NOTES, ()))
        self.doubts: list[str] = []
        self._labels = self.labels_of(self.table, study.subject, "The data")
        self.study, self.coding = study, Coding(formula, None, None)
        self.used, curves, response = stored or self._read(marks)
        self.labels = tuple(self._labels[row] for row in self.used)
        self.names, design, self.offset = self.design_of(self.table, self.used, "The data")
        if response is None or not study.response:
            y = self.coding.response(self.column, self.used)
            self._require(is_unusable(y), self.used, f"{formula.response.name} is not finite")
            response = Observed.of_scalars(y - self.offset)
        own: tuple[Index, tuple[str, ...]] = (np.arange(len(self.used)), self.labels)
        self.groups: tuple[str, ...]
        self.units: tuple[str, ...]
        group, self.groups = self._codes(study.group) if study.group else (0 * own[0], ("",))
        relatives = self._codes(study.related) if study.related else own
        unit, self.units = self._codes(study.cluster) if study.cluster else relatives
        self.cohort = Cohort(design, curves, response, group, relatives[0], unit)
        # The tables of curves can be large, and the cohort has all that is needed of them.
        light = [part and replace(part, table=None, errors=None) for part in (study.curves, study.response)]
        self.study = replace(study, curves=light[0] or study.curves, response=light[1])

    def column(self, name: str) -> pd.Series:
        return find_column(self.table, name, "The data")

    @property
    def unit_kind(self) -> str:
        return "cluster" if self.study.cluster else "family" if self.study.related else "subject"

    @staticmethod
    def labels_of(table: pd.DataFrame, subject: str, what: str) -> tuple[str, ...]:
        codes, labels = to_labels(find_column(table, subject, what))
        if (codes < 0).any():
            raise BayestfError(f"{what}, {row_name(codes < 0, table.index)}: the subject {subject!r} is missing.")
        if len(labels) < len(codes):
            twice = labels[np.bincount(codes).argmax()]
            raise BayestfError(f"{what} has {subject} {twice!r} more than once. It needs one row for each subject.")
        return tuple(labels[code] for code in codes)

    def _codes(self, name: str) -> tuple[Index, tuple[str, ...]]:
        return to_labels(self.column(name).iloc[self.used])

    def _require(self, faulty: Array, rows: Index, fault: str) -> None:
        if faulty.any():
            raise BayestfError(f"{fault} for {listing(self._labels[row] for row in rows[faulty])}. Correct it.")

    def _leave_out(self, used: Index, absent: Array, lacking: str, *, doubt: bool) -> Index:
        if absent.all():
            raise BayestfError(f"No subject has {lacking}. Do the tables spell {self.study.subject!r} in the same way?")
        if absent.any():
            names = listing((self._labels[row] for row in used[absent]), 4)
            self.account.append(f"Left out, without {lacking}: {count(int(absent.sum()), 'subject')} ({names}).")
            if doubt:
                self.doubts.append(self.account[-1])
        return used[~absent]

    def _read(self, marks: list[str]) -> tuple[Index, Observed, Observed | None]:
        study, used, formula = self.study, np.arange(len(self.table)), self.study.formula
        for name in (*study.response_columns, *formula.covariates, *marks):
            absent = to_labels(self.column(name))[0] < 0 if name in marks else missing_values(self.column(name))
            if absent[used].all():
                raise BayestfError(f"Column {name!r} has no value in any row that could be used.")
            used = self._leave_out(used, absent[used], name, doubt=name not in study.response_columns)
        parts, found, complete = [study.curves], [], used
        if study.response:
            if study.response.transform:
                raise BayestfError('A response curve is transformed in the formula, as in "log(rain) ~ 1".')
            parts.append(replace(study.response, transform=formula.source.original.partition("~")[0]))
        for part in parts:
            observed, notes, doubts = part.read(part.table, study.subject, tuple(self._labels[row] for row in complete))
            self.account, self.doubts = self.account + notes + doubts, self.doubts + doubts
            absent = observed.counts[np.searchsorted(complete, used)] == 0
            used = self._leave_out(used, absent, f"a curve of {part.title}", doubt=True)
            found.append(replace(observed, correlation=part.correlation(observed.positions)))
        found = [observed.take(np.searchsorted(complete, used)).trimmed() for observed in found]
        return used, found[0], found[1] if study.response else None

    def design_of(self, table: pd.DataFrame, rows: Index, what: str) -> tuple[list[str], Array, Array]:
        """The names and values of the formula's columns, and the offset."""
        names, terms, offset = self.coding.columns(lambda name: find_column(table, name, what), rows)
        for name, values in (*zip(names, terms.T, strict=True), ("The offset", offset)):
            if (faulty := np.isin(np.arange(len(table)), rows[is_unusable(values)])).any():
                raise BayestfError(f"{what}, {row_name(faulty, table.index)}: {name} is missing or not finite.")
        return ["Intercept", *names], np.column_stack([np.ones(len(rows)), terms]), offset

    def new(self, new: object, curves: object) -> tuple[tuple[str, ...], Array, Array, Index, Observed, list[str]]:
        """The labels, design, offset, groups and curves of new subjects, and doubts. Without `curves`, they are
        fitted subjects.
        """
        study, table = self.study, require_table(new, "The new table")
        labels = self.labels_of(table, study.subject, "The new table")
        _, design, offset = self.design_of(table, np.arange(len(table)), "The new table")
        group, doubts = np.zeros(len(table), int), list[str]()
        if study.group:
            codes, named = to_labels(find_column(table, study.group, "The new table"))
            if ((group := places(named, self.groups)[codes]) < 0).any():
                unseen = (*named, "")[codes[group.argmin()]]
                raise BayestfError(f"The model has no group {unseen!r}. {suggestion(unseen, self.groups)}")
        if curves is None:
            known = places(labels, self.labels)[:-1]
            observed, lacking = self.cohort.curves.take(known), known < 0
        else:
            points = curves.table if isinstance(curves, Curves) else curves
            observed, _, doubts = study.curves.read(points, study.subject, labels)
            observed, lacking = self._with_correlation(observed), observed.counts == 0
        if lacking.any():
            names = listing(repr(labels[i]) for i in np.flatnonzero(lacking))
            raise BayestfError(f"There is no curve of {study.curves.title!r} for {names}. Give its table as curves=.")
        return labels, design, offset, group, observed, doubts

    def _with_correlation(self, observed: Observed) -> Observed:
        fitted = self.cohort.curves
        if fitted.correlation is None:
            return observed
        if ((where := pd.Index(fitted.positions).get_indexer(observed.positions)) < 0).any():
            raise BayestfError(f"The errors' matrix R has no position {observed.positions[where.argmin()]:g}.")
        return replace(observed, correlation=fitted.correlation[np.ix_(where, where)])

"""The tables and priors that a spec names."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bayestf.cli.spec import File
from bayestf.core.errors import BayestfError, count
from bayestf.core.priors import PRIORS, Prior
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.io.cells import FILE_ROW
from bayestf.io.columns import find_column
from bayestf.io.table import NOTES, read_table

FILE_KEYS = tuple(File.model_fields)


def read_file(spec: File, folder: Path) -> pd.DataFrame:
    return read_table(folder / spec.file, **spec.given(*FILE_KEYS, but=("file", "where")))


def filtered(table: pd.DataFrame, spec: File) -> pd.DataFrame:
    if spec.where is None:
        return table
    source = Source.of(spec.where)
    evaluator = Evaluator(source, lambda name: find_column(table, name, spec.file))
    keep = np.broadcast_to(evaluator.numbers(source.parse(source.code)), len(table))
    evaluator.require_texts_found()
    if not np.isin(keep[~np.isnan(keep)], (0, 1)).all() or not (keep == 1).any():
        raise BayestfError(f"where = {spec.where!r} must be a condition that some rows of {spec.file} meet.")
    kept = table.set_axis(pd.RangeIndex(1, len(table) + 1, name=FILE_ROW))[keep == 1]
    note = f"{Path(spec.file).name}: {count(len(table) - len(kept), 'row')} left out by where = {spec.where!r}."
    kept.attrs = {NOTES: (*table.attrs.get(NOTES, ()), note)}
    return kept


def indexed(table: pd.DataFrame, names: list[str], what: str) -> pd.DataFrame:
    """A matrix driver's table, with its time and any series column as the index."""
    if len(names) not in (1, 2) or len({find_column(table, name, what).name for name in names}) < len(names):
        raise BayestfError(f"The index of {what} must be its time column, or its time and series columns.")
    return table.set_index([find_column(table, name, what).name for name in names])


def read_priors(texts: Mapping[str, str]) -> dict[str, Prior]:
    return {name: read_prior(name, text) for name, text in texts.items()}


def read_prior(name: str, text: str) -> Prior:
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    try:
        return PRIORS[call[1] if call else ""](*map(float, call[2].split(",") if call else ()))
    except BayestfError:
        raise
    except (KeyError, TypeError, ValueError):
        forms = ", ".join(f"{key}({', '.join(prior.__match_args__)})" for key, prior in PRIORS.items())
        raise BayestfError(f"The prior of {name!r}, {text!r}, must be one of {forms}, with numbers.") from None

"""The tables and words of a screen over many responses or sites."""

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from bayestf.core.errors import BayestfError, count, listing
from bayestf.core.records import TestResult
from bayestf.reporting.curves import Curve, with_position_columns
from bayestf.reporting.words import table_text

METHODS = {"bh": "Benjamini and Hochberg (1995)", "by": "Benjamini and Yekutieli (2001)"}
_NUMBERS = ["rows", "statistic", "pvalue", "qvalue", "discovery", "total", "total_lower", "total_upper"]
_TEXTS = ["windows", "checks", "warnings", "error"]


class Scope(NamedTuple):
    formula: str
    name: str
    """Of the curve that was tested."""
    simulations: int
    fdr: float
    method: str


def outcome(curve: Curve, rows: int, test: TestResult) -> dict[str, Any]:
    """Of one fit, in plain values."""
    found = {"name": curve.name, "rows": rows, **vars(test)}
    if curve.has_total:
        total = curve.total(None, None, 0.95)
        found |= dict(zip(_NUMBERS[-3:], total[["estimate", "lower", "upper"]].iloc[0], strict=True))
    windows = pd.DataFrame() if curve.is_surface else curve.windows(0.95, True)
    spans = (
        " to ".join(f"{end:.4g}" if isinstance(end, float) else str(end) for end in (row.start, row.end))
        + (" (+)" if row.sign > 0 else " (-)")
        for row in windows.itertuples()
    )
    table = with_position_columns(curve.table(0.95))
    return found | {"windows": "; ".join(spans), "curve": table.to_dict("list")}


def gathered(
    outcomes: Mapping[tuple[str, ...], dict[str, Any]], keys: list[str], formula: str, fdr: float, method: str
) -> tuple[pd.DataFrame, pd.DataFrame, Scope]:
    from scipy.stats import false_discovery_control

    fitted = {key: found for key, found in outcomes.items() if "error" not in found}
    if not fitted:
        reason = "".join(f" For {', '.join(key)}: {found['error']}" for key, found in list(outcomes.items())[:1])
        raise BayestfError(f"None of the {len(outcomes)} models could be fitted.{reason}")
    table = pd.DataFrame(outcomes.values(), pd.MultiIndex.from_tuples(outcomes, names=keys), _NUMBERS + _TEXTS)
    qvalues = false_discovery_control(table["pvalue"].fillna(1.0), method=method)
    table = table.assign(qvalue=qvalues, discovery=qvalues <= fdr, rows=table["rows"].fillna(0).astype(int))
    table[_TEXTS] = table[_TEXTS].astype(object).where(table[_TEXTS].notna(), "")
    table["qvalue"] = table["qvalue"].where(table["error"] == "")
    curves = pd.concat({key: pd.DataFrame(found["curve"]) for key, found in fitted.items()}, names=keys).droplevel(-1)
    curves = curves.set_index([name for name in curves if name.startswith("position")], append=True)
    first = next(iter(fitted.values()))
    return table.reset_index().set_index(keys), curves, Scope(formula, first["name"], first["simulations"], fdr, method)


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["pvalue", "statistic"], ascending=[True, False])


def labels(table: pd.DataFrame) -> list[str]:
    return [", ".join(key) if isinstance(key, tuple) else key for key in table.index]


def doubts(table: pd.DataFrame, scope: Scope) -> list[str]:
    found = []
    if len(failed := table[table["error"] != ""]):
        found.append(
            f"{len(failed)} of {len(table)} fits failed, and count as finding nothing: {listing(labels(failed))}. "
            f"The first said: {failed['error'].iloc[0]}"
        )
    if len(warned := table[table["warnings"] != ""]):
        found.append(f"{count(len(warned), 'fit')} gave warnings, which are in the table: {listing(labels(warned))}.")
    if ((table["pvalue"] * (1 + scope.simulations) < 1.5) & ~table["discovery"]).any():
        found.append(
            f"A p-value is the least that {scope.simulations:,} simulations can give, and among so many tests it is "
            "still no discovery. Screen fewer, or raise fdr."
        )
    return found


def finding(table: pd.DataFrame, scope: Scope) -> str:
    return (
        f"{scope.name} has an effect in {table['discovery'].sum()} of {count(len(table), 'fit')}, at a false "
        f"discovery rate of {100 * scope.fdr:g}%."
    )


def methods(scope: Scope) -> str:
    return (
        f"The model {scope.formula} was fitted to each apart. The whole curve of {scope.name} was tested against zero "
        f"with {scope.simulations:,} simulations, and the p-values were adjusted as in {METHODS[scope.method]}. Totals "
        "and windows have 95% intervals and simultaneous bands, which do not allow for the selection of discoveries."
    )


def summary(table: pd.DataFrame, scope: Scope, most: int = 20) -> str:
    shown = ranked(table)[["pvalue", "qvalue", "discovery", "total", "windows", "checks"]].dropna(axis=1, how="all")
    more = [f"... and {len(table) - most:,} more"] if len(table) > most else []
    return "\n".join([textwrap.fill(finding(table, scope), 110), table_text(shown.head(most)), *more])

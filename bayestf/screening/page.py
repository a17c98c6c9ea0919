"""The figure and the report of a screen."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayestf.reporting.page import Picture, Table, render
from bayestf.reporting.plots.style import BLUE, GREY, ORANGE, plain
from bayestf.screening import tables as screening

_NAMED = ("-", "--", "-.", ":")


def draw(figure: Figure, table: pd.DataFrame, curves: pd.DataFrame, scope: screening.Scope) -> None:
    figure.set_size_inches(9.5, 3.8)
    tested, lines = screening.ranked(table).dropna(subset="pvalue"), "position_2" not in curves.index.names
    if lines:
        left, right = figure.subplots(1, 2, width_ratios=[2, 1])
        _curves(left, tested, curves, scope.name)
    else:
        right = figure.subplots()
    ranks, found = np.arange(1, len(tested) + 1), tested["discovery"].to_numpy()
    price = 1 if scope.method == "bh" else (1 / np.arange(1, len(table) + 1)).sum()
    right.plot(ranks, scope.fdr * ranks / len(table) / price, "--", color=ORANGE, label="Threshold")
    right.plot(ranks[found], tested["pvalue"][found], "o", color=BLUE, ms=4, label="Discovery")
    right.plot(ranks[~found], tested["pvalue"][~found], "o", color=GREY, mfc="none", ms=4, label="Other")
    right.set(yscale="log", xlabel="Rank", ylabel="p-value")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(fontsize="small")


def _curves(axes: Axes, tested: pd.DataFrame, curves: pd.DataFrame, name: str) -> None:
    scores, named = curves["estimate"] / curves["se"].where(curves["se"] > 0), []
    by_fit = dict(list(scores.groupby(level=tested.index.names if tested.index.nlevels > 1 else 0)))
    for rank, (key, found) in enumerate(tested["discovery"].items()):
        positions = by_fit[key].index.get_level_values("position")
        look: dict[str, Any] = {"color": BLUE, "lw": 0.9} if found else {"color": "#bbbbbb", "lw": 0.7, "zorder": 1}
        if first := found and rank < len(_NAMED):
            look = {"color": BLUE if rank % 2 == 0 else ORANGE, "lw": 1.8, "ls": _NAMED[rank], "zorder": 3}
        at = positions if pd.api.types.is_numeric_dtype(positions) else [plain(place) for place in positions]
        named += axes.plot(at, by_fit[key], **look)[: int(first)]
    axes.axhline(0, color=GREY, lw=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=not pd.api.types.is_float_dtype(positions)))
    axes.set(xlabel=f"Position of {plain(name)}", ylabel="Curve, in its standard errors")
    if named:
        axes.legend(named, [plain(label) for label in screening.labels(tested)][: len(named)], fontsize="small")


def html(table: pd.DataFrame, curves: pd.DataFrame, scope: screening.Scope, title: str | None) -> str:
    shown = screening.ranked(table)[["pvalue", "qvalue", "discovery", "windows", "checks"]]
    if len(totals := table[["total", "total_lower", "total_upper"]].dropna()):
        shown.insert(3, "total", totals.apply(lambda row: "{:.3g} ({:.2g} to {:.2g})".format(*row), axis=1))
        shown = shown.fillna({"total": ""})
    said = (table["error"] + " " + table["warnings"]).str.strip()
    return render(
        "screening",
        title=title or f"A screen of {scope.formula} for {scope.name}",
        finding=screening.finding(table, scope),
        doubts=screening.doubts(table, scope),
        picture=Picture(partial(draw, table=table, curves=curves, scope=scope), "The curves, and the sorted p-values"),
        results=Table(shown.assign(discovery=np.where(shown["discovery"], "yes", "no")).reset_index()),
        messages=Table(said[said != ""].rename("message").reset_index()),
        methods=screening.methods(scope),
    )

"""The picture of `cellxr qc --plot`."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from cellxr._base.errors import printable

COLOUR = "#3b6ea5"
#: More points than this add nothing that the eye can see.
MAX_POINTS = 20_000


def draw(metrics: xr.Dataset, title: str, path: str) -> None:
    counts, genes = metrics["total_counts"].values, metrics["n_genes_by_counts"].values
    figure = Figure(figsize=(12, 7), dpi=110, layout="constrained")
    sizes = f"{metrics.sizes['cell']:,} cells, {metrics.sizes['gene']:,} genes"
    figure.suptitle(f"{printable(title)}: {sizes}", fontweight="bold", parse_math=False)
    panels = figure.subplots(2, 3).ravel()
    _ranks(panels[0], counts)
    _histogram(panels[1], counts, "Counts per cell", "counts", "cells")
    _histogram(panels[2], genes, "Genes detected per cell", "genes", "cells")
    _mitochondrial(panels[3], metrics["pct_counts_mt"].values)
    _genes_against_counts(panels[4], counts, genes)
    _histogram(panels[5], metrics["n_cells_by_counts"].values, "Cells per gene", "cells", "genes")
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        for axis in (panel.xaxis, panel.yaxis):
            if axis.get_scale() == "log":
                _label_plainly(axis)
    figure.savefig(path)


def _label_plainly(axis: Any) -> None:
    low, high = axis.get_view_interval()
    plain = FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1 else f"{value:g}")
    some = FuncFormatter(lambda value, _: plain(value) if f"{value:e}"[0] in "25" else "")
    axis.set_major_formatter(plain)
    axis.set_minor_formatter(some if high < 50 * low else NullFormatter())


def _positive(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values) & (values > 0)]


def _nothing(panel: Any, text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center", va="center", color="grey", transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])


def _ranks(panel: Any, counts: np.ndarray) -> None:
    panel.set(title="Barcode ranks", xlabel="rank", ylabel="counts")
    ordered = np.sort(_positive(counts))[::-1]
    if not len(ordered):
        return _nothing(panel, "no counts")
    ranks = np.unique(np.geomspace(1, len(ordered), MAX_POINTS).round().astype(int))
    panel.loglog(ranks, ordered[ranks - 1], color=COLOUR, marker="." if len(ranks) < 50 else "")
    return None


def _histogram(panel: Any, values: np.ndarray, title: str, unit: str, counted: str) -> None:
    shown = _positive(values)
    hidden = len(values) - len(shown)
    panel.set(
        title=title,
        ylabel=counted,
        xlabel=f"{unit} ({hidden:,} {counted} with none)" if hidden else unit,
    )
    if not len(shown):
        return _nothing(panel, "no counts")
    # Bins that span one or two integers would give a jagged histogram, so each count is spread over
    # its unit interval.
    is_whole = np.array_equal(shown, np.round(shown))
    spread = shown + np.random.default_rng(0).uniform(-0.5, 0.5, len(shown)) if is_whole else shown
    panel.hist(spread, np.geomspace(spread.min() * 0.9, spread.max() * 1.1, 50), color=COLOUR)
    panel.set_xscale("log")
    _mark_median(panel, shown)
    return None


def _mark_median(panel: Any, values: np.ndarray) -> None:
    median = np.median(values)
    label = f"median {median:,.0f}" if median >= 100 else f"median {median:.3g}"
    panel.axvline(median, color="black", linestyle="--", linewidth=1, label=label)
    panel.set_ylim(top=panel.get_ylim()[1] * 1.15)
    panel.legend(frameon=False, loc="best")


def _mitochondrial(panel: Any, percentages: np.ndarray) -> None:
    panel.set(title="Mitochondrial share", xlabel="% of a cell's counts", ylabel="cells")
    shown = percentages[np.isfinite(percentages)]
    if not shown.any():
        return _nothing(panel, "no mitochondrial counts")
    panel.hist(shown, np.linspace(min(0, shown.min()), max(shown.max(), 1), 50), color=COLOUR)
    _mark_median(panel, shown)
    return None


def _genes_against_counts(panel: Any, counts: np.ndarray, genes: np.ndarray) -> None:
    panel.set(title="Genes against counts", xlabel="counts", ylabel="genes detected")
    shown = np.isfinite(counts) & (counts > 0) & (genes > 0)
    if not shown.any():
        return _nothing(panel, "no counts")
    if shown.sum() > MAX_POINTS and np.ptp(counts[shown]) and np.ptp(genes[shown]):
        style = {"xscale": "log", "yscale": "log", "mincnt": 1, "norm": LogNorm(), "gridsize": 60}
        panel.figure.colorbar(panel.hexbin(counts[shown], genes[shown], **style), label="cells")
    else:
        panel.loglog(counts[shown], genes[shown], ".", color=COLOUR, alpha=0.4, markersize=3)
    return None

"""One figure for each experiment."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.reproduce.tables import PERCENTAGES, kurtosis_fit

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
METHOD_COLOURS = {"jpji-paper": "#D55E00", "jpji": "#0072B2"}
TYPE_COLOURS = {"joint": "#009E73", "partial": "#E69F00", "individual": "#CC79A7"}
NOISE_LINES = {"clean": "-", "3 dB": "--"}
TITLES = {column: f"{title}, %" for column, title in PERCENTAGES.items()} | {
    "jsir": "jSIR, dB",
    "seconds": "CPU seconds",
}
MAIN_SCORES = ("counts", "members", "jsir")


def panels(columns: int, rows: int = 1, height: float = 2.7) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(2.7 * columns, 6), height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.2)
    return figure, axes


def means(rows: pd.DataFrame, by: str, column: str) -> pd.Series:
    scale = 100 if column in PERCENTAGES else 1
    return scale * rows[column].astype(float).groupby(rows[by], sort=False).mean()


def curve(panel: Axes, rows: pd.DataFrame, by: str, column: str, xlabel: str, **style: Any) -> None:
    values = means(rows, by, column)
    panel.plot(values.index, values, marker="o", markersize=3, **style)
    panel.set(xlabel=xlabel, ylabel=TITLES.get(column, column), xticks=values.index)
    if column in PERCENTAGES:
        panel.set_ylim(-3, 103)


def legend_above(figure: Figure, *sources: Axes) -> None:
    entries: dict[str, Any] = {}
    for panel in sources:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=4, frameon=False)


def convergence(results: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(4)
    for (method, noise), rows in results.groupby(["method", "noise"]):
        style = {
            "color": METHOD_COLOURS[method],
            "linestyle": NOISE_LINES[noise],
            "label": f"{method}, {noise}",
        }
        for panel, column in zip(axes, MAIN_SCORES, strict=False):
            if method == "jpji":  # it has no outer iteration to count, so its final score is a level
                panel.axhline(means(rows, "method", column).item(), **style)
            else:
                curve(panel, rows, "iteration", column, "outer iteration", **style)
        if method != "jpji-paper":
            continue
        for kind, colour in TYPE_COLOURS.items():
            medians = rows.groupby("iteration")[f"{kind}_feature"].median()
            axes[3].semilogy(
                medians, NOISE_LINES[noise], color=colour, label=kind if noise == "clean" else None
            )
    axes[3].set(xlabel="outer iteration", ylabel="median feature")
    axes[3].legend(frameon=False)
    legend_above(figure, axes[0])
    return figure


def threshold(results: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(4)
    for panel, ((classes, noise), rows) in zip(
        axes, results.groupby(["classes", "noise"], sort=False), strict=True
    ):
        rows = rows.dropna(subset="sigma").sort_values("sigma").reset_index()
        panel.vlines(
            rows.index, rows["lower"], rows["upper"], color="0.75", label="gap between the two kinds of slot"
        )
        panel.plot(rows["sigma"], ".", color=METHOD_COLOURS["jpji-paper"], label="automatic threshold")
        panel.set(title=f"{classes} classes, {noise}", xlabel="runs, sorted", ylabel="feature")
        panel.set(yscale="log", ylim=(1e-3, 1e4))
    legend_above(figure, axes[0])
    return figure


def subjects(results: pd.DataFrame) -> Figure:
    figure, axes = panels(4, 2, 2.4)
    for (classes, method, noise), rows in results.groupby(["classes", "method", "noise"]):
        style = {
            "color": METHOD_COLOURS[method],
            "linestyle": NOISE_LINES[noise],
            "label": f"{method}, {noise}",
        }
        for panel, column in zip(axes[classes - 2], (*MAIN_SCORES, "seconds"), strict=True):
            curve(panel, rows, "datasets", column, f"subjects, in {classes} classes", **style)
    legend_above(figure, axes[0, 0])
    return figure


def against(by: str, xlabel: str, columns: tuple[str, ...]) -> Callable[[pd.DataFrame], Figure]:
    def plot(results: pd.DataFrame) -> Figure:
        figure, (axes,) = panels(len(columns))
        for method, rows in results.groupby("method"):
            joined = "-" if pd.api.types.is_numeric_dtype(rows[by]) else ":"
            for panel, column in zip(axes, columns, strict=True):
                curve(
                    panel,
                    rows,
                    by,
                    column,
                    xlabel,
                    color=METHOD_COLOURS[method],
                    linestyle=joined,
                    label=method,
                )
                panel.tick_params("x", labelrotation=0 if joined == "-" else 45)
        legend_above(figure, axes[0])
        return figure

    return plot


def weights(results: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(3)
    for panel, column in zip(axes, MAIN_SCORES, strict=True):
        bars = {noise: means(rows, "method", column) for noise, rows in results.groupby("noise", sort=False)}
        pd.DataFrame(bars).plot.bar(
            ax=panel, color=[METHOD_COLOURS["jpji-paper"], "0.6"], legend=False, rot=0
        )
        panel.set(xlabel="cumulant weights", ylabel=TITLES[column])
    legend_above(figure, axes[0])
    return figure


def kurtosis(results: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(results["method"].nunique(), height=3.0)
    for panel, (method, rows) in zip(axes, results.groupby("method", sort=False), strict=True):
        for kind, sources in rows.groupby("type"):
            panel.loglog(sources["kurtosis"], sources["feature"], ".", color=TYPE_COLOURS[kind], label=kind)
        slope, offset = kurtosis_fit(rows)
        line = np.geomspace(rows["kurtosis"].min(), rows["kurtosis"].max())
        panel.plot(line, slope * line**2 + offset, "k--", linewidth=1, label="fit to the joint sources")
        panel.set(title=f"{method}: slope {slope:.1f}", xlabel="excess kurtosis", ylabel="feature")
        panel.set_xticks([10, 30, 100], ["10", "30", "100"])
        panel.tick_params(which="minor", labelbottom=False)
    legend_above(figure, axes[0])
    return figure


def comparison(results: pd.DataFrame) -> Figure:
    figure, axes = panels(results["scenario"].nunique(), 3, 2.9)
    for column_of_panels, (scenario, rows) in zip(
        axes.T, results.groupby("scenario", sort=False), strict=True
    ):
        for panel, column in zip(column_of_panels, ("joint", "members", "jsir"), strict=True):
            values = means(rows, "method", column).reindex(results["method"].unique()[::-1])
            runs = rows["method"].value_counts().reindex(values.index, fill_value=0)
            names = [
                name if count == runs.max() else f"{name} ({count} runs)" for name, count in runs.items()
            ]
            bars = panel.barh(
                names, values, color=[METHOD_COLOURS.get(name, "0.65") for name in values.index]
            )
            panel.bar_label(bars, fmt="%.1f" if column == "jsir" else "%.0f", fontsize=8, padding=2)
            panel.set(xlabel=TITLES[column], xlim=(0, 115) if column in PERCENTAGES else None, xmargin=0.2)
            if column == "jsir":  # so that tenths of a dB do not look large
                panel.set_xlim(min(0, values.min() - 2), max(10, 1.2 * values.max()))
            panel.tick_params(labelleft=panel in axes[:, 0])
        column_of_panels[0].set_title(scenario)
    return figure


PLOTS: dict[str, Callable[[pd.DataFrame], Figure]] = {
    "convergence": convergence,
    "threshold": threshold,
    "subjects": subjects,
    "snr": against("snr", "SNR, dB", MAIN_SCORES),
    "order": against("order", "model order", ("joint", "partial", "members", "jsir")),
    "weights": weights,
    "kurtosis": kurtosis,
    "comparison": comparison,
}


def save_plot(name: str, results: pd.DataFrame, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    PLOTS[name](results).savefig(folder / f"reproduce-{name}.png", dpi=80, metadata={"Software": None})

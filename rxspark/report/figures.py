"""The report's figures, as SVG in data URIs."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, ACCENT, FAINT = "#33404d", "#0b6fb8", "#a3adb8"
LONGEST_LABEL = 44
STYLE: Any = {
    "text.parse_math": False,  # a label with dollar signs is text
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rxspark",
    "font.family": "sans-serif",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.formatter.useoffset": False,
}


def _as_uri(draw: Callable[..., Axes]) -> Callable[..., str]:
    @wraps(draw)
    def render(*arguments: Any) -> str:
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser draws the text
            figure, buffer = draw(*arguments).figure, io.BytesIO()
            assert isinstance(figure, Figure)
            figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()

    return render


def _rows(labels: Sequence[str], xlabel: str) -> Axes:
    """Axes with one row per label, the first on top."""
    axes = Figure(figsize=(8.6, 1.0 + 0.23 * len(labels)), layout="constrained").subplots()
    short = [label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 1] + "…" for label in labels]
    axes.set_yticks(range(len(labels)), [" ".join(label.split()) for label in short])
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel=xlabel)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eef1f4")
    axes.set_axisbelow(True)
    return axes


@_as_uri
def forest(rows: pd.DataFrame, xlabel: str, highlight: str = "") -> Axes:
    """`rows` is indexed by label, and has gain, gain_low, gain_high and perhaps the paper's `imputed`."""
    axes, places = _rows(list(rows.index), xlabel), np.arange(len(rows))
    colours = np.where(rows.index == highlight, ACCENT, INK).tolist()
    axes.axvline(0, color=FAINT, linewidth=1)
    axes.hlines(places, rows["gain_low"], rows["gain_high"], colors=colours, linewidth=1.6)
    axes.scatter(rows["gain"], places, c=colours, s=26, zorder=3, label="doubly robust, with 95% interval")
    for place in places[rows["gain"].isna()]:
        axes.text(0.01, place, "no estimate", transform=axes.get_yaxis_transform(), va="center", color="#6b7785")
    for label, colour in zip(axes.get_yticklabels(), colours, strict=True):
        label.set(color=colour, fontweight="bold" if colour == ACCENT else "normal")
    if "imputed" in rows:
        axes.scatter(
            rows["imputed"], places, marker="x", c="#c9781a", s=22, linewidths=1.1, label="the paper's estimate"
        )
        axes.figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return axes


@_as_uri
def weights(rows: pd.DataFrame, score: str) -> Axes:
    axes = _rows(list(rows["feature"]), f"change in {score} per standard deviation of the feature")
    axes.barh(range(len(rows)), rows["coefficient"], xerr=rows["sd"].fillna(0), color=ACCENT, ecolor=INK, height=0.6)
    axes.axvline(0, color=FAINT, linewidth=1)
    return axes


@_as_uri
def calibration(rows: pd.DataFrame, outcome: str) -> Axes:
    axes = Figure(figsize=(4.6, 4), layout="constrained").subplots()
    middle = rows["predicted"].mean()
    axes.axline((middle, middle), slope=1, color=FAINT, linewidth=1)
    axes.plot(rows["predicted"], rows["observed"], "o-", color=ACCENT)
    axes.set(xlabel=f"mean predicted {outcome}", ylabel=f"mean observed {outcome}")
    return axes


@_as_uri
def overlap(rows: pd.DataFrame, floor: float) -> Axes:
    axes, places = _rows(list(rows["treatment"]), "chance of being given the treatment"), range(len(rows))
    low, median, high = (rows[f"propensity_{part}"].clip(lower=floor / 5) for part in ("low", "median", "high"))
    axes.hlines(places, low, high, color=INK, linewidth=1.6)
    axes.scatter(median, places, c=INK, s=26, zorder=3)
    axes.axvline(floor, color="#c9781a", linestyle="--", linewidth=1)
    axes.set(xscale="log", xlim=(floor / 6, 1.1))
    axes.xaxis.set_major_formatter(lambda value, _: f"{value * 100:g}%")
    return axes

"""The report's figures, as SVG in data URIs."""

import base64
import io
import textwrap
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
WARNING = "#c9781a"
# One width serves a phone, a desktop and paper. Labels wrap at this many letters, onto two lines at most.
WIDTH, LABEL_WIDTH = 5.6, 27
STYLE: Any = {
    "text.parse_math": False,  # a label with dollar signs is text
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rxspark",
    "font.family": "sans-serif",
    "font.size": 10,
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


def _wrapped(label: str, width: int = LABEL_WIDTH) -> str:
    lines = textwrap.wrap(label, width, break_long_words=False)
    lines = lines[:1] + [" ".join(lines[1:])] * (len(lines) > 1)
    return "\n".join(line if len(line) <= width + 5 else line[: width + 4] + "…" for line in lines)


def _rows(labels: Sequence[str], xlabel: str) -> Axes:
    """Axes with one row per label, the first on top."""
    short = [_wrapped(label) for label in labels]
    height = 0.36 if any("\n" in label for label in short) else 0.23
    axes = Figure(figsize=(WIDTH, 1.1 + height * len(labels)), layout="constrained").subplots()
    axes.set_yticks(range(len(labels)), short, linespacing=0.95)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel=_wrapped(xlabel, 40))
    axes.locator_params(axis="x", nbins=5)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eef1f4")
    axes.set_axisbelow(True)
    return axes


@_as_uri
def forest(rows: pd.DataFrame, xlabel: str, highlight: str = "", crosses: str = "") -> Axes:
    """`rows` is indexed by label, and has gain, gain_low and gain_high. Its `other` is drawn if `crosses` names it."""
    axes, places = _rows(list(rows.index), xlabel), np.arange(len(rows))
    colours = np.where(rows.index == highlight, ACCENT, INK).tolist()
    axes.axvline(0, color=FAINT, linewidth=1)
    axes.hlines(places, rows["gain_low"], rows["gain_high"], colors=colours, linewidth=1.6)
    axes.scatter(rows["gain"], places, c=colours, s=26, zorder=3, label="estimate, with 95% interval")
    for place in places[rows["gain"].isna()]:
        axes.text(0.01, place, "no estimate", transform=axes.get_yaxis_transform(), va="center", color="#6b7785")
    for label, colour in zip(axes.get_yticklabels(), colours, strict=True):
        label.set(color=colour, fontweight="bold" if colour == ACCENT else "normal")
    if crosses:
        axes.scatter(rows["other"], places, marker="x", c=WARNING, s=26, linewidths=1.3, zorder=4, label=crosses)
        axes.figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return axes


@_as_uri
def balance(rows: pd.DataFrame, usual: float) -> Axes:
    axes, places = _rows(list(rows["feature"]), "difference, in standard deviations"), np.arange(len(rows))
    axes.barh(places, rows["limit"], color="#e3f1e9", height=1, label="passes")
    axes.axvline(usual, color=FAINT, linestyle="--", linewidth=1)
    axes.scatter(rows["before"].abs(), places, facecolors="none", edgecolors=INK, s=26, label="before weighting")
    colours = np.where(rows["after"].abs() > rows["limit"], WARNING, ACCENT).tolist()
    axes.scatter(rows["after"].abs(), places, c=colours, s=26, zorder=3, clip_on=False, label="after weighting")
    axes.figure.legend(loc="outside upper right", ncols=3, frameon=False, handletextpad=0.3, columnspacing=1)
    return axes


@_as_uri
def weights(rows: pd.DataFrame, score: str) -> Axes:
    axes = _rows(list(rows["feature"]), f"change in {score} per standard deviation")
    axes.barh(range(len(rows)), rows["coefficient"], xerr=rows["sd"].fillna(0), color=ACCENT, ecolor=INK, height=0.6)
    axes.axvline(0, color=FAINT, linewidth=1)
    return axes


@_as_uri
def calibration(rows: pd.DataFrame, outcome: str) -> Axes:
    axes = Figure(figsize=(WIDTH, 3.8), layout="constrained").subplots()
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
    axes.axvline(floor, color=WARNING, linestyle="--", linewidth=1)
    axes.set(xscale="log", xlim=(floor / 6, 1.1))
    axes.xaxis.set_major_formatter(lambda value, _: f"{value * 100:g}%")
    return axes

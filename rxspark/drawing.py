"""The look that all figures share. Making one changes nothing in pyplot or in the user's own style."""

import io
import textwrap
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")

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


class _NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def styled(draw: Callable[Arguments, Axes]) -> Callable[Arguments, Figure]:
    @wraps(draw)
    def figure(*arguments: Arguments.args, **options: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(STYLE):
            drawn = draw(*arguments, **options).figure
        assert isinstance(drawn, Figure)
        return drawn

    return figure


def new_axes(height: float) -> Axes:
    return _NotebookFigure(figsize=(WIDTH, height), layout="constrained").subplots()


def row_axes(labels: Sequence[str], xlabel: str, headroom: float = 0) -> Axes:
    """Axes with one row per label, the first on top."""
    short = [wrapped(label) for label in labels]
    height = 0.36 if any("\n" in label for label in short) else 0.23
    axes = new_axes(1.1 + headroom + height * len(labels))
    axes.set_yticks(range(len(labels)), short, linespacing=0.95)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel=wrapped(xlabel, 40))
    axes.locator_params(axis="x", nbins=5)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eef1f4")
    axes.set_axisbelow(True)
    return axes


def wrapped(label: str, width: int = LABEL_WIDTH) -> str:
    lines = textwrap.wrap(label, width, break_long_words=False)
    lines = lines[:1] + [" ".join(lines[1:])] * (len(lines) > 1)
    return "\n".join(line if len(line) <= width + 5 else line[: width + 4] + "…" for line in lines)

"""One visit's explanation as a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from rxspark.drawing import ACCENT, FAINT, INK, row_axes, styled, wrapped
from rxspark.method.policy.reasons import FOR_REVIEW, MEANINGS, Reason

if TYPE_CHECKING:
    from rxspark.procedure.explain.explanation import Explanation


@styled
def draw(explanation: Explanation) -> Axes:
    """Each treatment's prediction with its standard error. Those that the patient may not be given are faint."""
    rows, current = explanation.treatments, explanation.current_treatment
    recommended, is_open = rows["treatment"] == explanation.recommended_treatment, rows["status"] == "allowed"
    marks = {"current": rows["treatment"] == current, "recommended": recommended}
    labels = []
    for place, (name, status) in enumerate(zip(rows["treatment"], rows["status"], strict=True)):
        notes = [mark for mark, holds in marks.items() if holds[place]] + [status.replace("_", " ")] * (
            status != "allowed"
        )
        labels.append(f"{name} ({', '.join(notes)})" if notes else name)

    axes, places = row_axes(labels, explanation.scale, headroom=0.9), np.arange(len(rows))
    colours = np.select([recommended, is_open], [ACCENT, INK], FAINT).tolist()
    predicted, error = rows["predicted_outcome"], rows["standard_error"]
    axes.hlines(places, predicted - error, predicted + error, colors=colours, linewidth=1.6)
    axes.scatter(predicted, places, c=colours, s=26, zorder=3, label="prediction, with one standard error")
    if (design := explanation.design).compares and (compared := rows["treatment"] == explanation.comparator).any():
        label = "best overall" if design.starts_from_best else "staying"
        axes.axvline(predicted[compared].iloc[0], color=FAINT, linewidth=1, linestyle="--", label=label)
    for tick, colour in zip(axes.get_yticklabels(), colours, strict=True):
        tick.set(color=ACCENT if colour == ACCENT else INK, fontweight="bold" if colour == ACCENT else "normal")
    reason = MEANINGS[why := Reason(explanation.reason)]
    reason += ". Marked for review" * (explanation.needs_review and why not in FOR_REVIEW)
    axes.figure.suptitle(
        f"{wrapped(explanation.headline, 72)}\n{wrapped(reason[0].upper() + reason[1:] + '.', 72)}", size=10
    )
    axes.figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return axes

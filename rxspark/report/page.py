"""Filling the report's template from an evaluation's tables."""

from collections.abc import Mapping
from importlib import resources
from math import floor, isfinite, log10
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined

import rxspark
from rxspark.config import Config
from rxspark.evaluation.findings import BETTER, CANNOT_JUDGE, NOT_SHOWN, Findings
from rxspark.evaluation.privacy import LEAST_COUNT, count_text
from rxspark.evaluation.study import MODES
from rxspark.evaluation.values import least_propensity
from rxspark.report import figures

HEADLINES = {
    BETTER: "Better than current practice",
    NOT_SHOWN: "Not shown to be better than current practice",
    CANNOT_JUDGE: "Cannot be judged from these records",
}
NAMES = {
    **{"ols": "OLS", "lasso": "LASSO", "huber": "Huber", "rlad": "RLAD", "knn": "K-NN"},
    **{"ols_knn": "OLS+K-NN", "lasso_knn": "LASSO+K-NN", "huber_knn": "Huber+K-NN", "rlad_knn": "RLAD+K-NN"},
    **{"cart": "CART", "pooled": "Pooled"},
}
BOUND_TERMS = {
    "expected": "Expected outcome under the policy",
    "limit": "The bound, which is the sum of:",
    "comparator": "the best treatment's outcome",
    "prediction_gap": "its prediction less the mean prediction",
    "second_moments": "ξ times the second moments",
    "exploration": "log M / ξ",
    "xi": "ξ",
    "shift": "Added to all outcomes, to keep them from being negative",
}
WEIGHTS_SHOWN = 20


def number(value: float | None, digits: int = 3) -> str:
    """Significant digits, without an exponent at everyday sizes."""
    if value is None or not isfinite(value):
        return "–"
    if abs(value) < 1e-12:
        return "0"
    return (
        f"{value:,.{max(0, digits - 1 - floor(log10(abs(value))))}f}"
        if 1e-5 < abs(value) < 1e9
        else f"{value:.{digits}g}"
    )


def sentence(findings: Findings) -> str:
    """The verdict's evidence, in one sentence."""
    found = findings.estimate
    if found.note:
        return f"There is no estimate for {findings.policy}: {found.note}."
    worse = " The whole interval is below zero: it does worse." if found.gain_high < 0 else ""
    scale, unit = (100, " percentage points of risk") if findings.kind == "binary" else (1, "")
    gain, low, high = (number(scale * own) for own in (found.gain, found.gain_low, found.gain_high))
    limits = f"95% interval {low} to {high}"
    return f"{findings.policy} gains {gain}{unit} over the treatments actually given ({limits}).{worse}"


def render(findings: Findings, tables: Mapping[str, pd.DataFrame], config: Config, synthetic: bool) -> str:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": number, "count": _count, "percent": _percent}
    environment.tests["known"] = pd.notna
    template = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
    robust, imputed = (
        tables["evaluation"].query("estimator == @name", local_dict={"name": name}).set_index("policy")
        for name in ("doubly_robust", "imputed")
    )
    overall = tables["importance"][tables["importance"]["treatment"].isna()]
    return template.render(
        findings=findings,
        headline=HEADLINES[findings.verdict],
        sentence=sentence(findings),
        config=config,
        synthetic=synthetic,
        version=rxspark.__version__,
        robust=robust,
        imputed=imputed,
        paper_rows=_paper_rows(imputed),
        scores=_predictor_rows(tables["predictor_scores"]),
        bound=[
            (BOUND_TERMS[t], row) for t in BOUND_TERMS for row in tables["bound_terms"].itertuples() if row.term == t
        ],
        transitions=_wide(tables["transitions"], "current_treatment", "recommended_treatment", "visits"),
        group_weights=_group_weights(tables["importance"].dropna(subset="treatment")),
        overlap=tables["overlap"],
        subgroups=tables["subgroup_gains"],
        least_propensity=least_propensity(len(tables["overlap"])),
        figures=_figures(findings, tables, robust.assign(imputed=imputed["gain"]), overall, config),
    )


def _figures(
    findings: Findings, tables: Mapping[str, pd.DataFrame], gains: pd.DataFrame, overall: pd.DataFrame, config: Config
) -> dict[str, str | None]:
    outcome = f"risk of {config.event_name}" if findings.kind == "binary" else config.columns.future_outcome
    label, subgroups = f"gain in {outcome} over current practice", tables["subgroup_gains"]
    score = {"binary": "log odds", "count": "log of the mean"}.get(findings.kind, "outcome")
    predicted = "risk" if findings.kind == "binary" else "outcome"
    heaviest = overall.sort_values("coefficient", key=abs, ascending=False).head(WEIGHTS_SHOWN)
    by_level = subgroups.set_index(subgroups["subgroup"] + ": " + subgroups["level"])
    return {
        "forest": figures.forest(gains.drop("standard_of_care"), label, findings.policy),
        "weights": figures.weights(heaviest, score) if len(heaviest) else None,
        "calibration": figures.calibration(tables["calibration"], predicted)
        if len(tables["calibration"]) > 1
        else None,
        "overlap": figures.overlap(tables["overlap"], least_propensity(len(tables["overlap"]))),
        "subgroups": figures.forest(by_level, label) if len(by_level) else None,
    }


def _paper_rows(imputed: pd.DataFrame) -> list[tuple[str, list[Any]]]:
    rows = [
        (title + note, [imputed.loc[f"{name}/{mode}{ending}"] for mode in MODES])
        for name, title in NAMES.items()
        for ending, note in (("", ""), ("/guarded", ", guarded"))
        if f"{name}/{MODES[0]}{ending}" in imputed.index
    ]
    fixed = {"current": "Current prescription", "standard_of_care": "Standard of care"}
    return rows + [(title, [imputed.loc[name]]) for name, title in fixed.items() if name in imputed.index]


def _predictor_rows(scores: pd.DataFrame) -> list[tuple[str, list[Any]]]:
    by_name = dict(list(scores.groupby("predictor")))
    return [(title, list(by_name[name].itertuples())) for name, title in NAMES.items() if name in by_name]


def _wide(rows: pd.DataFrame, index: str, columns: str, values: str) -> pd.DataFrame:
    table = rows.groupby([index, columns])[values].first().unstack()
    return table.reindex(index=rows[index].unique(), columns=rows[columns].unique())


def _group_weights(rows: pd.DataFrame) -> pd.DataFrame:
    table = _wide(rows, "feature", "treatment", "coefficient")
    return table.loc[table.abs().max(axis=1).sort_values(ascending=False).index[:WEIGHTS_SHOWN]]


def _count(value: float) -> str:
    return "·" if pd.isna(value) else count_text(value) if value >= LEAST_COUNT else f"<{LEAST_COUNT}"


def _percent(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:.0%}"

"""Filling the report's template from an evaluation's tables."""

from collections.abc import Mapping
from importlib import resources
from typing import Any

import pandas as pd
from jinja2 import Environment, FunctionLoader, StrictUndefined

import rxspark
from rxspark.config import Config
from rxspark.evaluation.design.privacy import MIN_COUNT
from rxspark.evaluation.design.study import MODES
from rxspark.evaluation.diagnostics.balance import MAX_IMBALANCE
from rxspark.evaluation.nuisance.propensity import min_propensity
from rxspark.evaluation.policies.reference_policies import BEST_SINGLE, KEEP, TREE
from rxspark.evaluation.results.verdict import Findings
from rxspark.report import figures
from rxspark.report.names import PREDICTORS, number, percent, policy_name
from rxspark.report.words import CHECKS, HEADLINES, Words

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
WEIGHTS_SHOWN, FEATURES_SHOWN = 20, 15
FIFTHS = {1: "lowest fifth", 2: "second", 3: "middle", 4: "fourth", 5: "highest fifth"}


def render(findings: Findings, tables: Mapping[str, pd.DataFrame], config: Config, synthetic: bool) -> str:
    loader = FunctionLoader(lambda name: resources.files(__package__).joinpath(name).read_text("utf-8"))
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": number, "count": _count, "percent": percent, "name": policy_name}
    environment.tests["known"] = pd.notna
    robust, imputed = (
        tables["evaluation"].query("estimator == @name", local_dict={"name": name}).set_index("policy")
        for name in ("doubly_robust", "imputed")
    )
    words = Words(findings, config)
    return environment.get_template("report.html").render(
        findings=findings,
        headline=HEADLINES[findings.verdict],
        words=words,
        check_names=CHECKS,
        config=config,
        synthetic=synthetic,
        version=rxspark.__version__,
        tables=tables,
        robust=robust,
        imputed=imputed,
        tree={row.node: row for row in tables["policy_tree"].itertuples()},
        keep=KEEP,
        paper_rows=_paper_rows(imputed),
        scores=_predictor_rows(tables["predictor_scores"]),
        bound=[
            (BOUND_TERMS[t], row) for t in BOUND_TERMS for row in tables["bound_terms"].itertuples() if row.term == t
        ],
        transitions=_wide(tables["transitions"], "current_treatment", "recommended_treatment", "visits"),
        group_weights=_group_weights(tables["importance"].dropna(subset="treatment")),
        min_propensity=min_propensity(len(tables["overlap"])),
        figures=_gain_figures(words, tables, robust.assign(other=imputed["gain"])) | _model_figures(findings, tables),
    )


def _gain_figures(words: Words, tables: Mapping[str, pd.DataFrame], gains: pd.DataFrame) -> dict[str, str | None]:
    """The gains in an event's risk are drawn in percentage points, as the sentences give them."""
    policy, wording = words.findings.policy, words.findings.outcome.wording

    def forest(rows: pd.DataFrame, versus: str = "current practice", *more: str) -> str | None:
        label = f"gain in {wording.unit or words.outcome} over {versus}"
        values = rows.filter(["gain", "gain_low", "gain_high", "other"]) * wording.factor
        return figures.forest(values, label, *more) if len(rows) else None

    subgroups, fifths = tables["subgroup_gains"], tables["benefit"]
    fifths = fifths.rename(columns=lambda name: name.replace("observed", "gain").replace("predicted", "other"))
    simple = [name for name in (TREE, BEST_SINGLE, "current") if name in gains.index]
    always = gains.index[gains.index.str.startswith("always/")]
    main, chosen = gains.loc[[policy, *simple, *always]], "The recommendations"
    paper_rows = gains.drop([*always, *simple, "standard_of_care"]).rename(policy_name)
    return {
        "gains": forest(
            main.rename(lambda name: chosen if name == policy else policy_name(name)), "current practice", chosen
        ),
        "fifths": forest(fifths.set_index(fifths["fifth"].map(FIFTHS)), "the best single one", "", "predicted"),
        "subgroups": forest(subgroups.set_index(subgroups["subgroup"] + ": " + subgroups["level"])),
        "paper": forest(paper_rows, "current practice", policy_name(policy), "the paper's estimate")
        if gains["other"].notna().any()
        else None,
    }


def _model_figures(findings: Findings, tables: Mapping[str, pd.DataFrame]) -> dict[str, str | None]:
    wording = findings.outcome.wording
    overall, calibration, balance = (
        tables["importance"][tables["importance"]["treatment"].isna()],
        tables["calibration"],
        tables["balance"],
    )
    heaviest = overall.sort_values("coefficient", key=abs, ascending=False).head(WEIGHTS_SHOWN)
    # Those that fail come first, and then those that differ most, before weighting or after.
    size = balance[["before", "after"]].abs().max(axis=1) + 1e6 * (balance["after"].abs() > balance["limit"])
    unequal = balance.loc[size.sort_values(ascending=False).index[:FEATURES_SHOWN]]
    return {
        "balance": figures.balance(unequal, MAX_IMBALANCE) if len(unequal) else None,
        "weights": figures.weights(heaviest, wording.score_scale) if len(heaviest) else None,
        "calibration": figures.calibration(calibration, wording.noun) if len(calibration) > 1 else None,
        "overlap": figures.overlap(tables["overlap"], min_propensity(len(tables["overlap"]))),
    }


def _paper_rows(imputed: pd.DataFrame) -> list[tuple[str, list[Any]]]:
    rows = [
        (title + note, [imputed.loc[f"{name}/{mode}{ending}"] for mode in MODES])
        for name, title in PREDICTORS.items()
        for ending, note in (("", ""), ("/guarded", ", guarded"))
        if f"{name}/{MODES[0]}{ending}" in imputed.index
    ]
    fixed = [name for name in ("current", "standard_of_care") if name in imputed.index]
    return rows + [(policy_name(name), [imputed.loc[name]]) for name in fixed]


def _predictor_rows(scores: pd.DataFrame) -> list[tuple[str, list[Any]]]:
    by_name = dict(list(scores.groupby("predictor")))
    return [(title, list(by_name[name].itertuples())) for name, title in PREDICTORS.items() if name in by_name]


def _wide(rows: pd.DataFrame, index: str, columns: str, values: str) -> pd.DataFrame:
    table = rows.groupby([index, columns])[values].first().unstack()
    return table.reindex(index=rows[index].unique(), columns=rows[columns].unique())


def _group_weights(rows: pd.DataFrame) -> pd.DataFrame:
    table = _wide(rows, "feature", "treatment", "coefficient")
    return table.loc[table.abs().max(axis=1).sort_values(ascending=False).index[:WEIGHTS_SHOWN]]


def _count(value: float) -> str:
    return "·" if pd.isna(value) else f"{value:,.0f}" if value >= MIN_COUNT or not value else f"<{MIN_COUNT}"

"""The methods section: what this run estimated, on whom, and how.

Each paragraph is a method that yields its sentences, and says nothing of a step that the run did not take. A citation
that is written as in `SOURCES` gets into the list of sources by itself.
"""

from collections.abc import Iterable, Iterator, Mapping

import pandas as pd

from rxspark.errors import plural
from rxspark.evaluation.design.levels import MISSING
from rxspark.evaluation.diagnostics.checks import SKIPPED
from rxspark.method.folds import FOLDS
from rxspark.report.sources import cited_in
from rxspark.report.words import Words
from rxspark.rules.designs import tests_gains

Sentences = Iterator[str]

NAMES_SHOWN = 10


class Methods:
    def __init__(self, words: Words, tables: Mapping[str, pd.DataFrame]) -> None:
        self.words, self.tables, self.findings, self.config = words, tables, words.findings, words.config
        self.unit = "site" if self.findings.sites.are_clusters else "patient"
        paragraphs = {
            "Estimand": self._estimand(),
            "Patients": self._patients(),
            "Missing data": self._missing_data(),
            "The treatment rule": self._rule(),
            "Estimation": self._estimation(),
            "Heterogeneity of effects": self._heterogeneity(),
            "Checks and sensitivity": self._sensitivity(),
        }
        self.paragraphs = {title: text for title, sentences in paragraphs.items() if (text := " ".join(sentences))}
        self.sources = cited_in(" ".join(self.paragraphs.values()))

    def _estimand(self) -> Sentences:
        yield f"The treatments were {_listed(self.tables['overlap']['treatment'])}."
        yield f"The outcome was {self.words.outcome}, for which {self.config.outcome.better} is better."
        if reported := [name for name in self.config.other_outcomes if name not in self.config.weights]:
            yield f"Secondary outcomes were {_listed(reported)}."
        yield (
            "The estimand was the outcome's mean if the recommendation had been followed at each visit, against its "
            "mean under the treatments given. A positive gain favours the recommendations."
        )
        if self.findings.attrition.died:
            yield "That mean is among the patients who survived until the outcome."
        if self.config.evaluation.propensities:
            yield "It is identified if the treatments were assigned with the probabilities that the settings state."
        else:
            yield "It is identified under consistency, positivity and no unmeasured confounding."

    def _patients(self) -> Sentences:
        findings, attrition, text = self.findings, self.findings.attrition, self.findings.attrition.text
        yield f"The input had {text(attrition.rows)} rows."
        yield from (f"We left out {text(count)} visits that {why}." for why, count in attrition.removed.items())
        yield (
            f"We analysed {text(attrition.eligible)} visits. The outcome was known for {text(findings.visits)} of "
            f"them, from {text(findings.patients)} patients."
        )

    def _missing_data(self) -> Sentences:
        attrition, baseline = self.findings.attrition, self.tables["baseline_characteristics"]
        if len(incomplete := baseline.loc[baseline["level"].str.endswith(MISSING, na=False), "feature"].unique()):
            yield (
                f"Some visits lacked {_listed(incomplete)}. A missing number was replaced by the training visits' "
                "median, and a missing category by the mean of its indicators."
            )
        else:
            yield "No feature had a missing value."
        if attrition.lost:
            yield (
                f"The outcome was due but missing at {attrition.text(attrition.lost)} visits. We took it to be missing "
                "at random given the features and the treatment, and weighted the other visits by the inverse of "
                "their probability of having one (Robins, Rotnitzky and Zhao, 1994)."
            )
        if attrition.died:
            yield f"Death came before the outcome at {attrition.text(attrition.died)} visits, which were counted apart."
        if self.config.other_outcomes:
            yield "Each further outcome had its own weights for missing values, so a gap in one left the others in use."
        if any(outcome.survival for outcome in (self.findings.outcome, *self.findings.outcomes.values())):
            yield (
                "Censoring was taken to be independent given the features and the treatment. Each time was replaced "
                "by a doubly robust censoring unbiased transformation (Rubin and van der Laan, 2007), from "
                "discrete-time hazard models that were fitted once, without folds."
            )
        elif not (attrition.lost or attrition.died):
            yield f"Every analysed visit had {'the main' if self.config.other_outcomes else 'an'} outcome."

    def _rule(self) -> Sentences:
        findings, policy = self.findings, self.config.policy
        if not findings.splits:
            yield "There were too few patients to fit and test a rule."
            return
        if findings.policy.startswith("pooled/"):
            yield "Outcomes were predicted by rxspark's pooled model, which is fitted to all treatments together."
        else:
            robust = "regularised least absolute deviation (RLAD)"
            yield (
                "Each treatment's outcome was predicted by K nearest neighbours, with the features weighted by a "
                f"{robust if findings.outcome.is_robust else 'ridge'} regression (after Chen and Paschalidis, 2018)."
            )
        if findings.is_screened:
            yield "Sparse features were screened by double selection (Belloni, Chernozhukov and Hansen, 2014)."
        if self.config.other_outcomes:
            yield "Each further outcome was predicted by a pooled model of its own."
        if policy.guideline:
            yield "The rule was a fixed guideline. The predictions chose only for patients whom it could not serve."
        elif policy.mode == "randomized":
            yield "The rule drew a treatment at random, favouring those with better predictions."
        else:
            yield "The rule favoured the treatment with the best prediction."
        if tested := tests_gains(policy) and not policy.guideline:
            default = "the best treatment overall" if self.words.design.starts_from_best else "the current treatment"
            yield (
                f"To displace {default}, a gain had to pass a test, and be borne out by an R-learner "
                "(Nie and Wager, 2021)."
            )
        if policy.rules:
            yield f"It kept to {plural(len(policy.rules), 'contraindication')}."
        for name, own in self.config.other_outcomes.items():
            if own.max_worsening is not None:
                yield (
                    f"A treatment was ruled out if the one-sided {1 - policy.epsilon:.0%} confidence limit of its "
                    f"worsening of “{name}” exceeded {own.max_worsening:g}."
                )
        if policy.budget:
            yield (
                f"The rule aimed at a mean spend of at most {policy.budget.per_visit:,.10g} a visit, by a shadow price "
                "that ranks the treatments by gain per unit of price (Sverdrup, Wu, Athey and Wager, 2023)."
            )
        if findings.model_id:
            yield f"The stored model {findings.model_id} was judged as it was, without refitting."
        else:
            yield (
                f"In {plural(findings.splits, 'split')}, the rule was fitted to four fifths of the {self.unit}s and "
                "tested on the rest."
            )
            if tested:
                yield "Each split's test of a gain was made as strict as that of the rule fitted to all visits."

    def _estimation(self) -> Sentences:
        findings = self.findings
        if self.tables["evaluation"].query("estimator == 'doubly_robust'")["gain"].isna().all():
            yield "No gain could be estimated."
            return
        yield (
            "Gains were estimated by augmented inverse propensity weighting (AIPW; Robins, Rotnitzky and Zhao, 1994; "
            f"Dudík, Langford and Li, 2011), with the nuisance models cross-fitted in {FOLDS} folds of {self.unit}s "
            "(Chernozhukov and others, 2018). The outcome model was a post-LASSO (Belloni and Chernozhukov, 2013), "
            "followed by boosted trees if they helped on validation visits (Friedman, 2001)."
        )
        if self.config.evaluation.propensities:
            yield "The propensities were known."
        else:
            yield (
                "Propensities came from logistic regression, blended with boosted trees on the same terms. The "
                "weights were normalised within each treatment."
            )
        if findings.share < 1:
            yield (
                f"{'These models' if findings.model_id else 'These models and the rule'} were fitted to a random "
                f"{findings.share:.1%} of each fold's training patients, and scored all of its test patients. "
                "Outside that sample, a cross-fitted ridge regression of the residuals corrected the outcome model, "
                "and any estimated propensities took one step of Newton's method on the fold's other visits."
            )
        if findings.sites.compare_within:
            yield "Treatments were compared within sites (Mundlak, 1978)."
        yield (
            f"Variances were robust to clustering by {self.unit} (Liang and Zeger, 1986). rxspark's own correction "
            "for a few heavy weights was applied"
            + (", and that for the overlap of the splits." if findings.splits > 1 and not findings.model_id else ".")
        )
        if named := [row["subject"] for row in findings.tables["measures"] if row["name"] == "gain_over_policy"]:
            yield f"The rule was compared with {_listed(named)} by the paired differences of their scores."
        if findings.estimate.note:
            yield f"The rule's own gain was withheld: {findings.estimate.note}."
        if any(table.filter(["simultaneous_low"]).notna().any(axis=None) for table in self.tables.values()):
            yield (
                "Intervals are at 95%. Those called simultaneous have Bonferroni's correction for all estimates of "
                "their kind (Dunn, 1961)."
            )

    def _heterogeneity(self) -> Sentences:
        if "best_single_agreement" in self.findings.measures:
            yield (
                "The rule was compared with the best single treatment and with a policy tree (Athey and Wager, 2021), "
                "both learned from each split's training visits."
            )
        if "autoc" in self.findings.measures:
            yield (
                "The held-out scores were ranked by predicted gain within each split, and summarised by the "
                "rank-weighted average treatment effects AUTOC and Qini (Yadlowsky and others, 2025)."
            )
        if len(self.tables["benefit"]):
            yield (
                "Effects were estimated in fifths of the predicted gain "
                "(Chernozhukov, Demirer, Duflo and Fernández-Val, 2018)."
            )
        if len(strata := self.tables["risk_strata"]):
            yield (
                f"The effect of “{strata['treatment'][0]}” against “{strata['versus'][0]}”, a pair that was chosen "
                "from the data, was estimated in quarters of baseline risk (Kent and others, 2020). That risk was "
                "predicted out of fold by a post-LASSO on all arms, blind to the treatment given."
            )
            if strata["ratio"].notna().any():
                yield "Relative effects are ratios of AIPW means, with intervals by the delta method on the log scale."
        if len(subgroups := self.tables["subgroup_gains"]["subgroup"].unique()):
            yield f"Subgroups were defined by {_listed(subgroups)}."

    def _sensitivity(self) -> Sentences:
        made = [check for check in self.findings.checks if check.result != SKIPPED]
        if any(check.name == "balance" for check in made):
            yield "Balance after weighting was judged by standardised mean differences (Austin and Stuart, 2015)."
        if controls := [str(check.subject) for check in made if check.name == "negative_control"]:
            yield f"As negative controls we used {_listed(controls)} (Lipsitch, Tchetgen Tchetgen and Cohen, 2010)."
        yield from (sentence for name, sentence in SENSITIVITY.items() if name in self.findings.measures)


SENSITIVITY = {
    "confounding_to_erase": (
        "Sensitivity to unmeasured confounding was expressed as a robustness value (Cinelli and Hazlett, 2020; "
        "Chernozhukov and others, 2022)."
    ),
    "e_value": "We also computed the E-value (VanderWeele and Ding, 2017).",
    "two_way_loss_to_erase": "A tipping point showed how far the lost patients would have to differ to erase the gain.",
    "censoring_to_erase": (
        "Informative censoring was explored by a tipping-point hazard ratio (Jackson and others, 2014)."
    ),
    "excess_deaths": "The change in the risk of death was estimated in the same way as the gain.",
}


def _listed(names: Iterable[str]) -> str:
    shown = [f"“{name}”" for name in names]
    if len(shown) > NAMES_SHOWN + 1:
        shown[NAMES_SHOWN:] = [f"{len(shown) - NAMES_SHOWN} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))

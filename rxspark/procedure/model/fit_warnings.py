"""Warnings about data and models that work, but whose prescriptions deserve less trust than they seem to."""

from collections.abc import Iterator, Sequence
from itertools import compress

from rxspark.config import Config
from rxspark.errors import quoted
from rxspark.method.links import OutcomeKind
from rxspark.procedure.data.tallies import Tallies, current_is_given
from rxspark.procedure.model.fitted_model import FittedModel

MIN_EVENTS = 10


def of_tallies(tallies: Tallies, treatments: Sequence[str], kind: OutcomeKind, config: Config) -> Iterator[str]:
    visits, events = tallies.visits[:, 1:].sum(axis=0), tallies.events[:, 1:].sum(axis=0)
    if kind in ("binary", "count") and (few := list(compress(treatments, events < MIN_EVENTS))):
        what = "the event" if kind == "binary" else "an outcome above zero"
        yield (
            f"Too few events: fewer than {MIN_EVENTS} visits had {what} under {quoted(few)}. Predictions for "
            "these are little more than chance, and may look far too low. Add visits, merge treatments, or list "
            "them in policy.never_recommend."
        )
    if kind == "binary" and (few := list(compress(treatments, visits - events < MIN_EVENTS))):
        yield (
            f"Too few visits without the event: fewer than {MIN_EVENTS} under {quoted(few)}. Predictions for "
            "these are little more than chance. A blank outcome counts as not measured, and not as no event."
        )
    stayed, policy = tallies.visits.diagonal()[1:].sum(), config.policy
    if policy.must_start and (policy.switch == "confident" or policy.min_gain):
        yield (
            "policy.switch and policy.min_gain compare a treatment with staying. Under policy.must_start nobody "
            "stays, so they play no part, and the treatments are ranked by their predictions."
        )
    if not (stayed or policy.must_start or current_is_given(config)):
        yield (
            "No training visit kept its treatment, so nothing shows what staying would do. If each visit is the start "
            "of a further drug, set policy.must_start."
        )
    if not current_is_given(config) and tallies.visits[:, 1:].sum() == stayed:
        yield (
            "No training visit changed treatment, so nothing shows what a switch would do. If the treatment was "
            "assigned at the visit, as in a trial, leave columns.current_treatment out."
        )


def of_units(kind: OutcomeKind, config: Config) -> Iterator[str]:
    for name, values in ("min_gain", [config.policy.min_gain]), ("costs", config.policy.costs.values()):
        if kind == "binary" and any(abs(value) >= 1 for value in values):
            yield f"policy.{name} has a value of 1 or more, which no gain in risk can reach. Write 2% as 0.02."
    if kind == "binary" and config.outcome.better == "higher" and not 0 <= (config.policy.target or 0) <= 1:
        yield (
            "policy.target follows outcome.better, so it leaves alone the patients whose current outcome is at or "
            "above it. If a lower measurement is the healthy one, make the bad outcome the event, with better: lower."
        )


def of_weights(parameters: FittedModel) -> Iterator[str]:
    if names := parameters.weightless:
        yield (
            f"All weights of {quoted(names)} have vanished, so the features play no part in finding similar visits. "
            "The outcome may hardly vary, or model.penalty may be too high. If it is an event or a count, set "
            "outcome.kind to binary or count, and fit again."
        )


def of_model(parameters: FittedModel, model_id: str, config: Config) -> Iterator[str]:
    """When a model is about to prescribe under these settings."""
    confident = config.policy.switch == "confident"
    if not parameters.moves and (parameters.shared or confident or config.policy.support):
        yield (
            f'The model "{model_id}" is from a release that did not check a switch against the patients who made it, '
            "so it may recommend moves that nobody made. Fit again."
        )
    elif confident and not parameters.effects:
        yield (
            f'The model "{model_id}" was fitted without switch: confident, so its gains are not checked against the '
            "patients who made each move. Fit again with that setting."
        )
    yield from of_weights(parameters)
    yield from of_units(parameters.kind, config)

"""Warnings about data and models that work, but whose prescriptions deserve less trust than they seem to."""

from collections.abc import Iterator, Sequence

from rxspark.config import Config
from rxspark.errors import quoted
from rxspark.intake.outcomes import Outcome
from rxspark.procedure.data.tallies import Tallies, current_is_given
from rxspark.procedure.model.fitted_model import FittedModel


def tally_warnings(tallies: Tallies, treatments: Sequence[str], outcome: Outcome, config: Config) -> Iterator[str]:
    visits, events = tallies.visits[:, 1:].sum(axis=0), tallies.events[:, 1:].sum(axis=0)
    yield from outcome.event_warnings(treatments, visits, events)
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


def weight_warnings(model: FittedModel) -> Iterator[str]:
    if names := model.predictor.weightless:
        yield (
            f"All weights of {quoted(names)} have vanished, so the features play no part in finding similar visits. "
            "The outcome may hardly vary, or model.penalty may be too high. If it is an event or a count, set "
            "outcome.kind to binary or count, and fit again."
        )


def model_warnings(model: FittedModel, model_id: str, config: Config) -> Iterator[str]:
    """When a model is about to prescribe under these settings."""
    confident = config.policy.switch == "confident"
    if not model.moves and (model.shared or confident or config.policy.support):
        yield (
            f'The model "{model_id}" is from a release that did not check a switch against the patients who made it, '
            "so it may recommend moves that nobody made. Fit again."
        )
    elif confident and not model.effects:
        yield (
            f'The model "{model_id}" was fitted without switch: confident, so its gains are not checked against the '
            "patients who made each move. Fit again with that setting."
        )
    yield from weight_warnings(model)
    yield from model.outcome.unit_warnings(config)

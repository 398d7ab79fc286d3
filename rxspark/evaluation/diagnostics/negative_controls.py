"""The check of a negative control outcome (Lipsitch, Tchetgen Tchetgen and Cohen, 2010).

No treatment can affect it, so an AIPW estimate of the policy's effect on it that is not zero shows confounding.
"""

from dataclasses import dataclass

from scipy.special import ndtri

from rxspark.evaluation.aipw.intervals import PolicyGain
from rxspark.evaluation.aipw.scores import PolicyData, score
from rxspark.evaluation.diagnostics.checks import CONTROL_RISK, SKIPPED, Check
from rxspark.evaluation.statistic import Extent, Statistic, Sums

NO_CONTROL = Check("negative_control", SKIPPED, "None is named in evaluation.negative_controls.")


@dataclass(frozen=True)
class NegativeControl(Statistic[PolicyData, Check]):
    """One of so many `controls`, which share the risk of a false alarm. `inflation` is that of the policy's gain."""

    name: str
    controls: int = 1
    inflation: float = 1.0

    def partial(self, clusters: PolicyData) -> Sums:
        change = PolicyGain(-1).partial(score(clusters.shift, clusters.endpoint))
        return Sums(change=change, extent=Extent.from_values(clusters.endpoint.observed))

    def finish(self, sums: Sums) -> Check:
        name, change = self.name, PolicyGain(-1, self.inflation).finish(sums.change)
        if change.note or sums.extent.low == sums.extent.high:
            why = "is known for too few of the patients who are compared" if change.note else "never varies"
            cure = "Correct it, or take it out of evaluation.negative_controls."
            return Check("negative_control", SKIPPED, f'The negative control "{name}" {why}. {cure}', subject=name)
        limit = -ndtri(CONTROL_RISK / 2 / self.controls) * change.error
        passed = f'The policy seems to do nothing to "{name}", which no treatment can affect.'
        failed = (
            f'The policy seems to {"raise" if change.gain > 0 else "lower"} "{name}" by {abs(change.gain):.2g}, though '
            "no treatment can affect it. So the patients differ in ways that the features miss. Add features for "
            f'whatever bears on "{name}" and on the choice of treatment.'
        )
        return Check.from_limit("negative_control", abs(change.gain), limit, name, passed, failed)

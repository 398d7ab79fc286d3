"""What a command prints when it ends."""

from collections import Counter
from pathlib import Path

from rich import box
from rich.table import Table

from rxspark.api import Model, Result
from rxspark.cli.console import plain_console
from rxspark.engine.groups import Grouping
from rxspark.engine.prescribing import policy_of
from rxspark.engine.visits import Visits
from rxspark.errors import plural
from rxspark.method.model import recommendable
from rxspark.method.policy import Reason
from rxspark.storage.runs import Run

WHY = {
    Reason.POLICY_SWITCH: "the policy chose another treatment",
    Reason.POLICY_KEEPS_CURRENT: "the policy chose the current treatment",
    Reason.BELOW_THRESHOLD: "the expected improvement is too small to act on",
    Reason.NO_CURRENT_OUTCOME: "there is no current outcome to compare with",
}


def say(*lines: object) -> None:
    console = plain_console()
    for line in lines:
        console.print(line)


def table(first: str, *others: str) -> Table:
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    result.add_column(first, overflow="fold")
    for heading in others:
        result.add_column(heading, justify="right")
    return result


def show_input(visits: Visits) -> None:
    census = visits.census
    parts = [plural(census.rows, "row"), f"{census.without_outcome:,} without a future outcome"]
    parts.append(f"{census.rejected.total():,} rejected")
    say("", f"{visits.label}{' (synthetic data)' * census.synthetic}: {', '.join(parts)}")
    say(*(f"  {count:>7,}  {reason}" for reason, count in census.rejected.most_common()))


def show_check(visits: Visits, grouping: Grouping) -> None:
    show_input(visits)
    rows = table("Treatment", "Visits")
    for treatment, size in grouping.sizes.items():
        rows.add_row(treatment, f"{size:,}")
    for treatment, size in grouping.too_small.items():
        rows.add_row(f"{treatment} (too small)", f"{size:,}")
    say("", rows, "")
    for kind in Counter(visits.kinds.values()):
        names = [name for name, own in visits.kinds.items() if own == kind]
        say(f"{plural(len(names), f'{kind} feature')}: {', '.join(names)}")
    say("", "The configuration and the input are usable.")


def show_model(model: Model, result: Result | None = None) -> None:
    parameters = model.parameters
    rows = table("Treatment", "Visits", "r", "K", *(["Recommended"] if result else []))
    allowed = recommendable(model.treatments, model.config.policy.never_recommend)
    for group, is_allowed in zip(parameters.groups, allowed, strict=True):
        recommended = [f"{result.decisions.tally.recommended[group.treatment]:,}"] if result else []
        name = group.treatment + ("" if is_allowed else " (kept, never started)")
        rows.add_row(name, f"{group.visits:,}", f"{group.penalty:g}", str(group.neighbors), *recommended)
    for treatment, size in parameters.too_small.items():
        rows.add_row(f"{treatment} (too small)", f"{size:,}")
    weights = ", ".join(f"{name} {weight:+.3g}" for name, weight in parameters.heaviest_weights(5))
    say("", rows, "", f"Heaviest weights: {weights}")


def show_result(result: Result) -> None:
    tally, policy = result.decisions.tally, policy_of(result.model.parameters, result.model.config)
    mode = f"randomized policy, xi = {policy.xi:.3g}" if policy.randomized else "deterministic policy"
    total = tally.reasons.total()
    say("", f"Switched {tally.switched:,} of {plural(total, 'visit')} ({tally.switched / total:.0%}; {mode})")
    say(*(f"  {count:>7,}  {reason}: {WHY[Reason(reason)]}" for reason, count in tally.reasons.most_common()))
    for column, count in tally.new_levels.items():
        say(f"New levels of {column}: {plural(count, 'visit')}")


def show_run(run: Run, model_id: str | None, tables: list[str], log_file: Path | None) -> None:
    say("", f"Run     {run.id}", *([f"Model   {model_id}"] if model_id else []))
    say(f"Tables  {run.store.label}", f"        {', '.join([*sorted(tables), 'runs'])}")
    if log_file:
        say(f"Log     {log_file}")

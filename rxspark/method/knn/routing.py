"""Which task of the block join gets which visits, and which regions of references."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ceil

from rxspark.method.arrays import Floats, Ints


@dataclass
class Routes:
    """`groups` has each task's group. A row of `queries` deals a region's visits to some tasks, as (region, first task,
    tasks), and a row of `references` sends a region's references to one, as (region, task, step)."""

    groups: list[int] = field(default_factory=list)
    queries: list[tuple[int, int, int]] = field(default_factory=list)
    references: list[tuple[int, int, int]] = field(default_factory=list)


def plan_routes(demand: Mapping[int, tuple[int, set[int]]], groups: Ints, room: Floats) -> Routes:
    """From each region's number of visits and the regions that they reach, each region's group, and the visits that a
    task of each group has room for. Regions with few visits share a task with the next, which reach much the same."""
    runs: list[list[int]] = []
    for region in sorted(demand):
        same_group = runs and groups[runs[-1][0]] == groups[region]
        if same_group and sum(demand[own][0] for own in [*runs[-1], region]) <= room[groups[region]]:
            runs[-1].append(region)
        else:
            runs.append([region])

    routes = Routes()
    for run in runs:
        group, first, visits = int(groups[run[0]]), len(routes.groups), sum(demand[region][0] for region in run)
        tasks = max(1, min(visits, ceil(visits / room[group])))
        reached = set().union(*(demand[region][1] for region in run))
        nearest_first = sorted(reached, key=lambda region: abs(2 * region - run[0] - run[-1]))
        routes.groups += [group] * tasks
        routes.queries += [(region, first, tasks) for region in run]
        for task in range(first, first + tasks):
            routes.references += [(region, task, step) for step, region in enumerate(nearest_first)]
    return routes

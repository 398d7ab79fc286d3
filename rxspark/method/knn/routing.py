"""Which task of the block join gets which visits, and which cells of references."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ceil

from rxspark.method.arrays import Floats, Ints


@dataclass
class Routes:
    """`groups` has each task's group. A row of `queries` deals a cell's visits to some tasks, as (cell, first task,
    tasks), and a row of `references` sends a cell's references to one, as (cell, task, step)."""

    groups: list[int] = field(default_factory=list)
    queries: list[tuple[int, int, int]] = field(default_factory=list)
    references: list[tuple[int, int, int]] = field(default_factory=list)


def plan_routes(demand: Mapping[int, tuple[int, set[int]]], groups: Ints, room: Floats) -> Routes:
    """From each cell's number of visits and the cells that they reach, each cell's group, and the visits that a task
    of each group has room for. Cells with few visits share a task with the next ones, which reach much the same."""
    runs: list[list[int]] = []
    for cell in sorted(demand):
        same_group = runs and groups[runs[-1][0]] == groups[cell]
        if same_group and sum(demand[own][0] for own in [*runs[-1], cell]) <= room[groups[cell]]:
            runs[-1].append(cell)
        else:
            runs.append([cell])

    routes = Routes()
    for run in runs:
        group, first, visits = int(groups[run[0]]), len(routes.groups), sum(demand[cell][0] for cell in run)
        tasks = max(1, min(visits, ceil(visits / room[group])))
        reached = set().union(*(demand[cell][1] for cell in run))
        nearest_first = sorted(reached, key=lambda cell: abs(2 * cell - run[0] - run[-1]))
        routes.groups += [group] * tasks
        routes.queries += [(cell, first, tasks) for cell in run]
        for task in range(first, first + tasks):
            routes.references += [(cell, task, step) for step, cell in enumerate(nearest_first)]
    return routes

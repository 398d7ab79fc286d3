"""Which task of the block join gets which visits, and which regions of references."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from itertools import accumulate
from math import ceil

from rxspark.method.arrays import Floats, Ints

# A task of the first round holds this many blocks of references.
HOME_BLOCKS = 4
# Streaming a group is the work of one task, whatever the cores. These keep it to some seconds.
MAX_STREAMED_BLOCKS, MAX_STREAMED_VISITS = 30, 10_000
# A task is worth starting for the first of these numbers of visits, and is given no more than the second.
MIN_TASK_VISITS, MAX_TASK_VISITS = 2_000, 500_000


@dataclass(frozen=True)
class Home:
    """Regions that are `held` together in the first round, for the visits whose own region is among the `served`.

    They are either whole groups of one region each, or a run of one group's regions with a neighbour at each end.
    """

    held: range
    served: range
    tasks: range


class Way(Enum):
    """How a group is searched. One that a task can hold is WHOLE. A larger one is CUT into regions, unless the visits
    are so few that a task can keep all their neighbours. Then it is STREAMED past them."""

    WHOLE, CUT, STREAMED = range(3)

    @classmethod
    def from_size(cls, references: int, block_rows: int, visits: int, room: float) -> "Way":
        if references <= HOME_BLOCKS * block_rows:
            return cls.WHOLE
        is_quick = references <= MAX_STREAMED_BLOCKS * block_rows and visits <= min(room, MAX_STREAMED_VISITS)
        return cls.STREAMED if is_quick else cls.CUT


def plan_homes(
    sizes: Sequence[int], ways: Sequence[Way], regions: Sequence[int], block_rows: int, visits: int, cores: int
) -> list[Home]:
    """From each group's references, way and regions. The regions of all groups are numbered through."""
    firsts, runs = [0, *accumulate(regions)], list[tuple[range, range, float, float]]()
    for groups in _together(sizes, block_rows):
        span, way = range(firsts[groups.start], firsts[groups.stop]), ways[groups.start]
        if way == Way.CUT:
            runs += [
                (held, served, visits * len(served) / len(span), len(served) / len(span))
                for held, served in _windows(span)
            ]
        else:
            runs.append((span, span, visits * (way == Way.WHOLE), len(groups)))
    homes, task = [], 0
    for held, served, asking, searches in runs:
        even = ceil(cores * min(len(runs), 2) * searches / len(sizes))
        count = max(1, min(even, int(asking // MIN_TASK_VISITS)), ceil(asking / MAX_TASK_VISITS))
        homes.append(Home(held, served, range(task, task := task + count)))
    return homes


def _together(sizes: Sequence[int], block_rows: int) -> Iterator[range]:
    """Runs of groups that one task can hold. A larger group stands alone."""
    start = 0
    for stop in range(1, len(sizes) + 1):
        if stop == len(sizes) or sum(sizes[start : stop + 1]) > HOME_BLOCKS * block_rows:
            yield range(start, start := stop)


def _windows(regions: range) -> Iterator[tuple[range, range]]:
    start = regions.start
    while start < regions.stop:
        first = max(regions.start, min(start - 1, regions.stop - HOME_BLOCKS))
        held = range(first, min(first + HOME_BLOCKS, regions.stop))
        yield held, range(start, start := held.stop - (held.stop < regions.stop))


@dataclass
class Routes:
    """The second round. `groups` has each task's group.

    A row of `queries` deals a region's visits to some tasks, as (region, first task, tasks). A row of `references`
    sends a region's references to one, as (region, task, step).
    """

    groups: list[int] = field(default_factory=list)
    queries: list[tuple[int, int, int]] = field(default_factory=list)
    references: list[tuple[int, int, int]] = field(default_factory=list)


def plan_routes(demand: Mapping[int, tuple[int, set[int]]], groups: Ints, room: Floats) -> Routes:
    """From each region's number of visits and the regions that they reach, each region's group, and the visits that a
    task of each group has room for. Regions with few visits share a task with the next, which reach much the same."""
    runs: list[list[int]] = []
    for region in sorted(demand):
        same_group = runs and groups[runs[-1][0]] == groups[region]
        if same_group and sum(demand[member][0] for member in [*runs[-1], region]) <= room[groups[region]]:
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

import numpy as np
import pytest

from rxspark.method.knn.routing import HOME_BLOCKS, Way, plan_homes, plan_routes


@pytest.mark.parametrize(
    ("references", "visits", "way"),
    [(400, 10**6, Way.WHOLE), (401, 50, Way.STREAMED), (401, 501, Way.CUT), (3001, 50, Way.CUT)],
)
def test_a_group_is_searched_by_its_size_and_the_number_of_visits(references, visits, way):
    assert Way.from_size(references, 100, visits, room=500) is way


def test_each_region_has_one_home_which_also_holds_its_neighbours():
    homes = plan_homes([100, 200, 1000], [Way.WHOLE, Way.WHOLE, Way.CUT], [1, 1, 10], 100, 50_000, cores=8)
    assert [region for home in homes for region in home.served] == list(range(12))
    assert [task for home in homes for task in home.tasks] == list(range(homes[-1].tasks.stop))
    assert homes[0].held == range(2), "the small groups share their tasks"
    for home in homes[1:]:
        assert len(home.held) <= HOME_BLOCKS
        assert {home.served.start - 1, home.served.stop} & set(range(2, 12)) <= set(home.held)


def test_quiet_regions_of_a_group_share_a_task_and_a_busy_one_gets_several():
    demand = {0: (30, {0, 1}), 1: (40, {1, 2}), 3: (150, {3})}
    routes = plan_routes(demand, np.array([0, 0, 0, 1]), room=np.array([100, 100]))
    assert routes.groups == [0, 1, 1]
    assert routes.queries == [(0, 0, 1), (1, 0, 1), (3, 1, 2)]
    assert routes.references == [(0, 0, 0), (1, 0, 1), (2, 0, 2), (3, 1, 0), (3, 2, 0)]

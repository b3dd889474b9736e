import dataclasses
import itertools
import math
import pickle

import msgpack
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamlsf import limits, theory
from streamlsf.errors import InvalidInputError
from streamlsf.filters import radius
from streamlsf.filters.plan import Plan, check_plan

PLAN = Plan(m=256, eta=2, update_threshold=2.0, query_threshold=1.5)
PROBLEM = {"n": 10**6, "dim": 128, "angle": math.pi / 4, "c": 2}


def test_numpy_scalars_become_plain_values_that_survive_storage():
    plan = Plan(
        m=np.int32(64),
        eta=np.uint8(2),
        update_threshold=np.float32(1.5),
        query_threshold=np.int64(1),
        filters=np.str_("fitted"),
        min_passes=np.int64(2),
        max_passes=np.int16(4),
        seed=np.uint64(2**63 - 1),
    )
    fields = dataclasses.asdict(plan)
    assert [type(value) for value in fields.values()] == [int, int, float, float, str, int, int, int]
    assert Plan(**msgpack.unpackb(msgpack.packb(fields))) == plan == pickle.loads(pickle.dumps(plan))


def test_a_plan_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        PLAN.m = 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"m": 0}, "m must"),
        ({"m": 16.0}, "m must be an integer"),
        ({"eta": True}, "eta must be an integer"),
        ({"eta": limits.MAX_ETA + 1}, "eta must be from"),
        ({"m": 1}, "eta=2 exceeds the m=1"),
        ({"m": 2**32}, r"2\*\*64"),
        ({"update_threshold": math.nan}, "update_threshold"),
        ({"query_threshold": -math.inf}, "query_threshold"),
        ({"query_threshold": 10**400}, "query_threshold"),
        ({"query_threshold": None}, "query_threshold"),
        ({"filters": "kmeans"}, "filters"),
        ({"min_passes": -1}, "min_passes"),
        ({"min_passes": 257}, "min_passes=257 exceeds the m=256"),
        ({"min_passes": 5, "max_passes": 4}, "min_passes=5 exceeds max_passes=4"),
        ({"max_passes": 1}, "eta=2 exceeds max_passes=1"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**63}, "seed"),
    ],
)
def test_a_bad_field_is_refused_by_name(changes, cause):
    with pytest.raises(InvalidInputError, match=cause):
        dataclasses.replace(PLAN, **changes)


@pytest.mark.parametrize(
    ("changes", "dim", "cause"),
    [
        ({"m": 1_300_000_000, "eta": 1, "update_threshold": 5.3}, 8, "1,300,000,000 filters"),
        ({"m": 2**20, "update_threshold": 5, "query_threshold": 5}, 257, "m × dim"),
        ({"update_threshold": 0}, 8, "8,160 copies"),
        ({"min_passes": 92}, 8, "4,186 copies"),
        ({"filters": "fitted", "max_passes": 92}, 8, "4,186 copies"),
        ({"filters": "fitted"}, 8, "needs max_passes"),
        ({"eta": 4, "query_threshold": -1}, 8, "would probe"),
    ],
)
def test_an_unaffordable_plan_can_be_written_down_but_not_used(changes, dim, cause):
    plan = dataclasses.replace(PLAN, **changes)
    with pytest.raises(InvalidInputError, match=cause):
        check_plan(plan, dim)


@pytest.mark.parametrize("filters", ["gaussian", "fitted"])
def test_max_passes_makes_a_low_threshold_affordable(filters):
    unbounded = Plan(m=16_384, eta=1, update_threshold=0, query_threshold=3.1, filters=filters)
    check_plan(dataclasses.replace(unbounded, max_passes=3), 256)
    with pytest.raises(InvalidInputError, match="max_passes"):
        check_plan(unbounded, 256)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@example(n=10**4, dim=128, angle=math.pi, c=2, recall=0.5, max_copies=5)
@given(
    n=st.integers(0, 12).map(lambda digits: 10**digits),
    dim=st.sampled_from([1, 2, 3, 100, 1536, limits.MAX_DIM]),
    angle=st.floats(1e-3, 2),
    c=st.floats(1.01, 6),
    recall=st.floats(0.01, 0.9999),
    max_copies=st.floats(1, 10_000),
)
def test_for_radius_meets_the_recall_within_the_budget(n, dim, angle, c, recall, max_copies):
    plan = Plan.for_radius(n, dim, angle=angle, c=c, recall=recall, max_copies=max_copies)
    check_plan(plan, dim)
    assert recall <= theory.success_probability(plan, angle) <= recall + 1e-4
    assert theory.expected_copies(plan) <= max_copies
    assert (plan.filters, plan.min_passes, plan.max_passes) == ("gaussian", 0, None)


def uniform_entries(plan, n, dim):
    return radius.entries_among_uniform(n, dim, plan.m, plan.eta, plan.query_threshold, plan.update_threshold)


def cost(plan):
    entries = uniform_entries(plan, PROBLEM["n"], PROBLEM["dim"])
    return radius.query_cost(PROBLEM["dim"], plan.m, theory.expected_probes(plan), entries)


def test_no_plan_on_a_grid_is_cheaper():
    rivals = [
        Plan(m=2**bits, eta=eta, update_threshold=t_update / 10, query_threshold=t_query / 10)
        for bits, eta, t_update, t_query in itertools.product(range(8, 17), (1, 2), *[range(15, 40)] * 2)
    ]
    costs = [
        cost(rival)
        for rival in rivals
        if 2 < theory.expected_copies(rival) <= radius.DEFAULT_MAX_COPIES
        and theory.success_probability(rival, PROBLEM["angle"]) >= 0.9
    ]
    assert 0.8 * min(costs) < cost(Plan.for_radius(**PROBLEM)) <= min(costs)


def test_more_space_buys_cheaper_queries():
    plans = [Plan.for_radius(**PROBLEM, max_copies=budget) for budget in (3, 6, 12)]
    assert cost(plans[0]) > cost(plans[1]) > cost(plans[2])
    rho_q, rho_u = zip(*(theory.exponents(plan, PROBLEM["angle"], 2) for plan in plans), strict=True)
    assert rho_q[0] > rho_q[1] > rho_q[2]
    assert rho_u[0] < rho_u[1] < rho_u[2]


def test_tensoring_is_chosen_for_close_neighbours_in_a_large_collection():
    assert Plan.for_radius(10**4, 128, angle=math.radians(45), c=2).eta == 1
    assert Plan.for_radius(10**8, 128, angle=math.radians(20), c=4).eta >= 2


def test_a_hopeless_worst_case_still_gives_a_plan_that_filters_ordinary_data():
    plan = Plan.for_radius(10**6, 128, angle=math.radians(5), c=2)
    assert uniform_entries(plan, 10**6, 128) < 10**4


@pytest.mark.parametrize("dim", [3, 16, 128, 4096])
def test_entries_among_uniform_items_average_the_exact_formula(dim):
    angles = np.linspace(0, math.pi, 1001)
    shares = np.sin(angles) ** (dim - 2)
    exact = np.average([theory.expected_candidates(PLAN, 1000, angle) for angle in angles], weights=shares)
    assert uniform_entries(PLAN, 1000, dim) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"n": 0}, "n must"),
        ({"dim": limits.MAX_DIM + 1}, "dim must"),
        ({"angle": 45}, "radians"),
        ({"angle": 0}, "angle must be above 0"),
        ({"c": 1}, "c must be above 1"),
        ({"recall": 1}, "recall must"),
        ({"max_copies": 0}, "max_copies must"),
        ({"max_copies": 0.5}, "no plan reaches"),
    ],
)
def test_for_radius_refuses_a_bad_problem(changes, cause):
    with pytest.raises(InvalidInputError, match=cause):
        Plan.for_radius(**PROBLEM | changes)

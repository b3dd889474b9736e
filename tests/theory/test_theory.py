import csv
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from streamlsf import theory
from streamlsf.errors import InvalidInputError
from streamlsf.filters.plan import Plan

quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)
angles = st.floats(0, math.pi)
thresholds = st.floats(-8, 8)
DEGREES_45 = math.pi / 4
SLACK = 1 + 1e-9


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=0)


def plan(**changes):
    return Plan(**{"m": 40, "eta": 2, "update_threshold": 1.2, "query_threshold": 0.9} | changes)


def test_probabilities_match_the_reference_values_tiny_ones_included():
    with (Path(__file__).parents[1] / "fixtures" / "filter_probabilities.csv").open() as file:
        rows = [[float(cell) for cell in row.values()] for row in csv.DictReader(file)]
    assert min(row[-1] for row in rows) < 1e-80
    for degrees, t_query, t_update, p_query, p_update, p_both in rows:
        pair = (math.radians(degrees), t_query, t_update)
        assert theory.tail(t_query) == close(p_query)
        assert theory.tail(t_update) == close(p_update)
        assert theory.joint_probability(*pair) == close(p_both)
        assert theory.conditional_probability(*pair) == close(p_both / p_query)


@quick
@given(thresholds, thresholds)
def test_joint_probability_of_equal_orthogonal_and_opposite_points(a, b):
    assert theory.joint_probability(0, a, b) == close(theory.tail(max(a, b)))
    assert theory.joint_probability(1e-12, a, b) == close(theory.tail(max(a, b)))
    assert theory.joint_probability(math.pi / 2, a, b) == close(theory.tail(a) * theory.tail(b))
    between = max(theory.tail(a) - theory.tail(-b), 0)
    assert theory.joint_probability(math.pi, a, b) == pytest.approx(between, abs=1e-14)


@quick
@given(angles, thresholds, thresholds)
def test_a_point_or_its_opposite_passes_whenever_the_query_does(angle, a, b):
    assume(1e-6 < angle < math.pi - 1e-6)
    both = theory.joint_probability(angle, a, b) + theory.joint_probability(math.pi - angle, a, -b)
    assert both == close(theory.tail(a), rel=1e-8)


@quick
@given(angles, angles, thresholds, thresholds)
def test_joint_probability_falls_with_the_angle(one, other, a, b):
    near, far = sorted((one, other))
    assert theory.joint_probability(far, a, b) <= theory.joint_probability(near, a, b) * SLACK


@quick
@given(angles, *[st.floats(allow_nan=False, allow_infinity=False)] * 2)
def test_any_finite_thresholds_give_probabilities(angle, a, b):
    assert 0 <= theory.joint_probability(angle, a, b) <= theory.conditional_probability(angle, a, b) <= 1


@quick
@given(st.floats(1e-3, 35))
def test_tail_lies_within_its_bounds(t):
    low, high = theory.tail_bounds(t)
    assert low <= theory.tail(t) <= high
    assert high / low == close(1 + 1 / t**2)


@pytest.mark.parametrize("degrees", [(1, 90), (90, 175)])
@quick
@given(st.floats(0, 1), st.floats(1, 20))
def test_collision_lemma_holds_in_both_ranges_of_angle(degrees, position, margin):
    angle = math.radians(degrees[0] + position * (degrees[1] - degrees[0]))
    t = margin / math.tan(angle / 2)
    low, high = theory.collision_bounds(angle, t)
    exact = theory.conditional_probability(angle, t, t)
    assert low <= exact * SLACK
    assert exact <= high * SLACK


def test_collision_bounds_are_the_papers():
    base = theory.tail(3 * math.tan(math.pi / 6))
    assert theory.collision_bounds(math.pi / 3, 3) == close((base, 2 * base))
    base = theory.tail(2 * math.tan(math.pi / 3))
    assert theory.collision_bounds(2 * math.pi / 3, 2) == close((base**2.25 / 4, base))


@quick
@given(st.floats(0.1, 1.2), st.floats(1.1, 2.5))
def test_rho_tends_to_a_limit_below_one_over_c_squared(angle, c):
    limit = theory.limiting_rho(angle, c)
    assert limit <= 1 / c**2
    assert theory.rho(angle, c, 2000) == close(limit, rel=2e-3)
    assert limit < theory.rho(angle, c, 3) < 1


def test_exponents_follow_their_definition():
    # From the reference values at 45° and 90°, with t_query = 2.5 and t_update = 3.5.
    p_query, p_update, p1, p2 = 0.00620966532578, 0.000232629079036, 0.000135383593545, 1.44454872585e-6
    expected = [math.log(p / p1) / math.log(p_query / p2) for p in (p_query, p_update)]
    asymmetric = {"query_threshold": 2.5, "update_threshold": 3.5}
    assert theory.exponents(plan(**asymmetric), DEGREES_45, 2) == close(expected)
    assert theory.exponents(plan(**asymmetric, max_passes=30), DEGREES_45, 2) == close(expected)
    symmetric = plan(query_threshold=3, update_threshold=3)
    assert theory.exponents(symmetric, DEGREES_45, 2) == close([theory.rho(DEGREES_45, 2, 3)] * 2)


@quick
@given(st.floats(1.01, 10), st.floats(0, 1))
def test_data_dependent_curve_solves_its_equation(c, position):
    end = (2 * c * c - 1) / (c * c - 1) ** 2
    rho_q = theory.data_dependent_rho_q(c, position * end)
    assert c * c * math.sqrt(rho_q) + (c * c - 1) * math.sqrt(position * end) == close(
        math.sqrt(2 * c * c - 1)
    )
    balanced = 1 / (2 * c * c - 1)
    assert theory.data_dependent_rho_q(c, balanced) == close(balanced)
    assert theory.data_dependent_rho_q(c, 2 * end) == 0


def simulate(plan, angle, trials=60_000):
    """Per trial: the item's copies, the query's probes, and the buckets that they share."""
    rng = np.random.default_rng(1)
    item = -np.sort(rng.standard_normal((trials, plan.m), np.float32))
    query = item * math.cos(angle) + rng.standard_normal(item.shape, np.float32) * math.sin(angle)
    size = np.clip((item >= plan.update_threshold).sum(1), plan.min_passes, plan.max_passes)
    passes = query >= plan.query_threshold
    shared = (passes & (np.arange(plan.m) < size[:, None])).sum(1)
    subsets = np.array([math.comb(count, plan.eta) for count in range(plan.m + 1)])
    return subsets[size], subsets[passes.sum(1)], subsets[shared]


@pytest.mark.parametrize(
    ("changes", "degrees"),
    [
        ({"eta": 1, "update_threshold": 2.0}, 45),
        ({}, 45),
        ({"eta": 3, "query_threshold": 1.3}, 20),
        ({"min_passes": 5}, 45),
        ({"max_passes": 4}, 45),
        ({"min_passes": 3, "max_passes": 6}, 110),
        ({"min_passes": 3, "max_passes": 3, "query_threshold": 1.7}, 0),
        ({"min_passes": 40}, 60),
        ({"eta": 1, "min_passes": 1, "max_passes": 1, "query_threshold": 2.0}, 30),
        ({"m": 1, "eta": 1, "min_passes": 1, "max_passes": 1}, 45),
    ],
)
def test_expectations_match_a_simulation(changes, degrees):
    tested, angle = plan(**changes), math.radians(degrees)
    copies, probes, shared = simulate(tested, angle)
    for samples, expected in [
        (copies, theory.expected_copies(tested)),
        (probes, theory.expected_probes(tested)),
        (7 * shared, theory.expected_candidates(tested, 7, angle)),
        (shared > 0, theory.success_probability(tested, angle)),
    ]:
        assert expected == pytest.approx(samples.mean(), abs=4.5 * samples.std() / len(samples) ** 0.5 + 1e-9)


@pytest.mark.parametrize("bounds", [(0, None), (3, 3), (2, 9), (0, 5), (12, None), (0, 500)])
@pytest.mark.parametrize("m", [50, 2**20])
def test_an_orthogonal_query_meets_an_item_in_its_share_of_the_buckets(bounds, m):
    tested = plan(m=m, update_threshold=4.5, query_threshold=3, min_passes=bounds[0], max_passes=bounds[1])
    share = theory.tail(3) ** 2 * theory.expected_copies(tested)
    assert theory.expected_candidates(tested, 1, math.pi / 2) == close(share, rel=1e-6)


def test_a_tiny_success_probability_keeps_its_precision():
    tested = plan(m=1000, eta=3, update_threshold=5, query_threshold=5)
    expected = math.comb(1000, 3) * 3.43257348004e-25**3
    assert theory.success_probability(tested, math.radians(120)) == close(expected)


@quick
@given(st.integers(100, 10**9), st.floats(0.7, 1.2), st.floats(2, 2.5), st.floats(0.001, 0.5))
def test_both_theorems_keep_their_promise(n, angle, c, delta):
    for found, promised in [
        (theory.basic_parameters(n, angle, c, delta), 1 - delta),
        (theory.tensoring_parameters(n, angle, c), 0.5),
    ]:
        t = found.threshold
        p1 = theory.joint_probability(angle, t, t)
        misses = (
            math.comb(int(found.m), j) * p1**j * math.exp((found.m - j) * math.log1p(-p1))
            for j in range(found.eta)
        )
        assert 1 - sum(misses) >= promised / SLACK
        assert found.copies == close(math.comb(int(found.m), found.eta) * theory.tail(t) ** found.eta, 1e-6)


def test_the_theorems_ask_for_too_much_at_a_million_items():
    basic = theory.basic_parameters(10**6, DEGREES_45, 2)
    assert (basic.eta, basic.threshold) == (1, close(math.sqrt(2 * math.log(10**6))))
    assert basic.m == close(1.3e9, rel=0.03)
    as_plan = Plan(m=int(basic.m), eta=1, update_threshold=basic.threshold, query_threshold=basic.threshold)
    assert theory.success_probability(as_plan, DEGREES_45) == close(0.9, rel=1e-6)
    assert theory.expected_candidates(as_plan, 10**6, math.pi / 2) == close(basic.candidates)
    tensoring = theory.tensoring_parameters(10**6, DEGREES_45, 2)
    assert (tensoring.eta, tensoring.copies) == (7, close(3.6e5, rel=0.02))
    assert theory.tensoring_parameters(10**6, math.radians(60), 2).eta == 4
    assert theory.basic_parameters(10**6, math.radians(5), 2).m == math.inf


def test_fitted_plans_are_refused_unless_the_answer_is_certain():
    assert theory.expected_copies(plan(filters="fitted", min_passes=4, max_passes=4)) == 6
    fitted = plan(filters="fitted", max_passes=4)
    for formula, rest in [
        (theory.expected_copies, ()),
        (theory.expected_probes, ()),
        (theory.expected_candidates, (10, 1.0)),
        (theory.success_probability, (1.0,)),
        (theory.exponents, (0.5, 2)),
    ]:
        with pytest.raises(InvalidInputError, match="Gaussian filters only"):
            formula(fitted, *rest)


@pytest.mark.parametrize(
    ("formula", "given_arguments", "cause"),
    [
        (theory.joint_probability, (45, 1, 1), "radians"),
        (theory.joint_probability, (1, math.nan, 1), "t_query"),
        (theory.conditional_probability, (1, 1, "2"), "t_update"),
        (theory.tail_bounds, (0,), "above 0"),
        (theory.collision_bounds, (0.1, 2), "lemma needs"),
        (theory.rho, (1, 1, 3), "c must be above 1"),
        (theory.rho, (2, 2, 3), "below π"),
        (theory.basic_parameters, (0, 1, 2), "n must"),
        (theory.basic_parameters, (10, 1, 2, 1), "delta"),
        (theory.data_dependent_rho_q, (2, -1), "rho_u"),
        (theory.exponents, (plan(update_threshold=-50), 1, 2), "no exponents"),
    ],
)
def test_bad_arguments_are_refused_by_name(formula, given_arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        formula(*given_arguments)

"""The arithmetic behind the benchmarks: recall, truth, interpolation, tuning and runbooks."""

import math

import numpy as np
import pytest

from tools import common
from tools.bench import cache, command, replay, runbooks, tuning
from tools.bench.application import stores, workload
from tools.bench.curves import Point, frontier, time_at
from tools.bench.generated import CHUNK, Stream
from tools.bench.rivals import Peer

RUNBOOK = {
    "max_pts": 1000,
    1: {"operation": "insert", "start": 0, "end": 750},
    2: {"operation": "search"},
    3: {"operation": "replace", "tags_start": 101, "tags_end": 351, "ids_start": 750, "ids_end": 1000},
    4: {"operation": "search"},
    10: {"operation": "search"},
    5: {"operation": "delete", "start": 250, "end": 500},
}


def points_on_sphere(count, seed=0):
    return common.unit(np.random.default_rng(seed).standard_normal((count, 8)))


def brute_force(vectors, queries, k):
    return np.argsort(-common.unit(queries) @ common.unit(vectors).T, axis=1)[:, :k]


def test_recall_counts_only_the_first_k_of_both_sides():
    truth = np.array([[1, 2, 3], [4, 5, 6]])
    assert common.recall([[2, 3, 1], [4, 5]], truth, 2) == 0.75


def test_recall_gives_nothing_for_repeats_or_missing_answers():
    assert common.recall([[1, 1], []], np.array([[1, 2], [3, 4]]), 2) == 0.25


def test_recall_is_out_of_the_matches_when_they_are_fewer_than_k():
    assert common.recall([[7, 8]], np.array([[8, 7]]), 10) == 1


def test_nearest_is_by_cosine_across_chunks():
    vectors = points_on_sphere(45_000) * np.random.default_rng(1).uniform(0.1, 9, (45_000, 1))
    queries = points_on_sphere(5, seed=2)
    assert (common.nearest(vectors, queries, 7) == brute_force(vectors, queries, 7)).all()
    odd = np.arange(1, len(vectors), 2)
    assert (common.nearest(vectors, queries, 7, odd) == odd[brute_force(vectors[odd], queries, 7)]).all()


def test_cutting_a_set_recomputes_its_truth(tmp_path):
    base, queries = points_on_sphere(300), points_on_sphere(6, seed=1)
    (tmp_path / "set").mkdir()
    for name, array in {"base": base, "queries": queries, "truth": brute_force(base, queries, 5)}.items():
        np.save(tmp_path / "set" / f"{name}.npy", array)
    data = common.load(tmp_path, "set", rows=100, queries=4)
    assert (data.truth == brute_force(base[::3], queries[:4], 5)).all()


def test_frontier_drops_points_that_are_slower_and_no_better():
    kept = [Point(0.8, 1), Point(0.9, 2), Point(0.99, 5)]
    assert frontier([Point(0.85, 3), *reversed(kept), Point(0.9, 4), Point(0.7, 1)]) == kept


def test_time_is_interpolated_in_the_logarithms_of_time_and_misses():
    points = [Point(0.5, 0.1), Point(0.9, 1), Point(0.92, 9), Point(0.975, 4)]
    assert time_at(points, 0.95) == pytest.approx(2)
    assert time_at(points, 0.975) == pytest.approx(4)


def test_time_is_never_extrapolated():
    points = [Point(0.96, 3), Point(0.98, 6)]
    assert time_at(points, 0.95) == 3
    assert time_at(points, 0.99) == math.inf


def test_time_between_nearly_perfect_points_is_the_slower_one():
    assert time_at([Point(0.9995, 1), Point(1.0, 2)], 0.9999) == 2


def test_a_missed_target_is_called_missed():
    assert [command.at_least(value, 4)[2] for value in (3.99, 4)] == ["MISSED", "met"]
    assert [command.at_most(value, 4)[2] for value in (4, 4.01, math.nan)] == ["met", "MISSED", "MISSED"]


def test_an_interrupted_build_is_not_taken_from_the_cache(tmp_path):
    def fail(folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    cache.built(tmp_path / "index", lambda _: {"run": 1})
    assert cache.built(tmp_path / "index", fail) == {"run": 1}
    with pytest.raises(KeyboardInterrupt):
        cache.built(tmp_path / "index", fail, rebuild=True)
    assert cache.built(tmp_path / "index", lambda _: {"run": 2}) == {"run": 2}
    assert not cache.files_in(tmp_path / "index")


class PartialScan(Peer):
    """Scans only its first rows, so recall follows the setting."""

    key = name = package = "numpy"

    def builds(self, data):
        return [{"kind": "flat"}]

    def build(self, vectors, build, folder, metric):
        np.save(folder / "vectors.npy", vectors)

    def load(self, folder, dim, metric):
        return np.load(folder / "vectors.npy")

    def ladders(self, build, k):
        return [[{"rows": rows} for rows in (100, 400, 460, 490, 500)]]

    def searcher(self, index, setting, k):
        return lambda query: np.argsort(-index[: setting["rows"]] @ query)[:k]


def test_tuning_keeps_the_settings_on_both_sides_of_the_target(tmp_path):
    base, queries = points_on_sphere(500), points_on_sphere(300, seed=1)
    data = common.Dataset("set", base, queries, brute_force(base, queries, 10))
    recalls = {
        trial.setting["rows"]: trial.recall for trial in tuning.shortlist(PartialScan(), tmp_path, data, 10)
    }
    assert recalls[460] == pytest.approx((data.truth < 460).mean())
    assert recalls[460] < 0.95 < recalls[490]


def test_a_runbook_is_scaled_to_the_set_in_step_order():
    assert runbooks.scaled(RUNBOOK, 2000) == [
        ("insert", range(1500), range(1500)),
        runbooks.Step("search"),
        ("replace", range(202, 702), range(1500, 2000)),
        runbooks.Step("search"),
        ("delete", range(500, 1000), range(0)),
        runbooks.Step("search"),
    ]


def test_a_scaled_replacement_has_one_row_for_each_id():
    for rows in range(50, 150):
        step = runbooks.scaled(RUNBOOK, rows)[2]
        assert len(step.ids) == len(step.rows) >= rows // 4 - 1
        assert step.rows.stop <= rows


def test_an_unknown_runbook_operation_is_named():
    with pytest.raises(ValueError, match="'shuffle'"):
        runbooks.scaled({**RUNBOOK, 11: {"operation": "shuffle"}}, 100)


@pytest.mark.parametrize("rows", [37, 333, 2500])
def test_an_exact_index_replays_a_runbook_with_full_recall(rows):
    steps, vectors, queries = runbooks.scaled(RUNBOOK, rows), points_on_sphere(rows), points_on_sphere(20, 1)
    work = replay.Workload(steps, vectors, queries, runbooks.truths(steps, vectors, queries, 10))
    alive = {}

    def write(operation, ids, written):
        if operation == "delete":
            for item in ids.tolist():
                del alive[item]
        else:
            alive.update(zip(ids.tolist(), written, strict=True))

    def exact():
        ids, held = np.array(list(alive)), np.array(list(alive.values()))
        return lambda query: ids[brute_force(held, query[None], 10)[0]]

    def half():
        return lambda query: exact()(query)[:5]

    assert replay.play(work, write, [(exact, 60), (half, 6)]).recalls == [[1, 1, 1], [0.5, 0.5, 0.5]]


def test_cluster_order_puts_near_rows_together():
    vectors = common.unit(next(Stream(32).chunks(0, 3000))[1])
    order = runbooks.cluster_order(vectors)
    assert sorted(order) == list(range(3000))
    before, after = ((rows[1:] * rows[:-1]).sum(axis=1).mean() for rows in (vectors, vectors[order]))
    assert after > before + 0.1


def test_the_generated_stream_is_the_same_however_it_is_cut():
    whole = np.concatenate([vectors for _, vectors in Stream(8).chunks(0, 2 * CHUNK)])
    parts = list(Stream(8).chunks(CHUNK - 3, CHUNK + 5))
    assert [first for first, _ in parts] == [CHUNK - 3, CHUNK]
    assert (np.concatenate([vectors for _, vectors in parts]) == whole[CHUNK - 3 : CHUNK + 5]).all()


def test_the_application_workload_knows_the_true_answers_to_its_conditions(tmp_path):
    data = common.Dataset("set", points_on_sphere(2500), points_on_sphere(4, seed=1), np.empty(0))
    work, store = workload.Workload(data, 2000), stores.Streamlsf(tmp_path, 8)
    for batch in work.batches():
        store.write(batch)
    for name, cases in workload.questions(work, 4, 10).items():
        assert any(case.truth for case in cases), name
        for query, where, truth in cases:
            assert {id for id, _ in store.search(query, 10, where, 1.0)} == truth, name
    store.close()


def test_conditions_are_translated_to_sql():
    where = {"$or": [{"ts": {"$gte": 1, "$lt": 5}}, {"tenant": {"$in": ["a", "b"]}}, {"tags": "x"}]}
    expected = "((ts >= 1 AND ts < 5) OR tenant IN ('a', 'b') OR has(tags, 'x'))"
    assert stores.as_sql(where, "has({field}, {value})") == expected


def test_the_truth_follows_the_metric():
    base, query = np.float32([[1, 0.1], [9, 9], [3, 1]]), np.float32([[3, 0]])
    found = [
        common.nearest(base, query, 1, metric=metric).item() for metric in ("cosine", "dot", "euclidean")
    ]
    assert found == [0, 1, 2]

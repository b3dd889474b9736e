"""Random writes, upkeep and reopenings, against an in-memory model of the paper's algorithms."""

import itertools
import math
import shutil
import tempfile
from collections import defaultdict

import numpy as np
import pytest
import reference
from data import clustered, for_metric, similarities
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

import streamlsf
from streamlsf import Plan
from streamlsf.kernels import native
from streamlsf.metadata import unpack_many
from streamlsf.storage import buckets, items
from streamlsf.upkeep import generations

DIM = 12
DIRECTIONS = clustered(80, DIM, centres=4, noise=0.6)
PLANS = [
    Plan(m=16, eta=1, update_threshold=1.0, query_threshold=1.0, seed=1),
    Plan(m=14, eta=2, update_threshold=0.7, query_threshold=0.2, seed=2),
    Plan(m=12, eta=3, update_threshold=0.9, query_threshold=0.0, min_passes=3, max_passes=5, seed=3),
    Plan(m=9, eta=4, update_threshold=0.0, query_threshold=-0.3, seed=4),
    Plan(m=6, eta=1, update_threshold=1.0, query_threshold=1.0, filters="fitted", max_passes=2, seed=5),
]
# Their thresholds are minus a distance.
PLANS_OFF_THE_SPHERE = [
    Plan(
        m=m,
        eta=eta,
        update_threshold=-4.0,
        query_threshold=0,
        filters="fitted",
        min_passes=least,
        max_passes=most,
        seed=m,
    )
    for m, eta, least, most in [(6, 1, 0, 2), (7, 2, 2, 4), (5, 3, 1, 5)]
]

a_plan = st.integers(0, 14)
an_id = st.integers(-2, 40) | st.sampled_from(["7", "", "é" * 300, "é" * 301])
a_vector = st.integers(0, len(DIRECTIONS) - 1)
some_rows = st.lists(st.tuples(an_id, a_vector, st.none() | st.integers(0, 2)), max_size=30)


def stored_buckets(txn, view):
    """The live items in each bucket's pages and log, and the dead ones that a merge should have removed."""
    state, serving = view.state, view.state.serving
    tables, found = buckets.Buckets(serving, DIM), defaultdict(set)
    pairs = [
        (name, row_id)
        for name, _, page in tables.all_pages(txn)
        for row_id in tables.row_ids_of(native.read_pages([page], tables.width)).tolist()
    ]
    assert len(set(pairs)) == len(pairs)
    log = serving.log_start, serving.log_end
    logged = tables.row_ids_of(tables.log_entries.read(txn, *log)).tolist()
    pairs += zip(tables.log_buckets.read_values(txn, *log).tolist(), logged, strict=True)
    hidden = set(items.DELETED.read_values(txn, serving.deletes_merged, state.deleted_end).tolist())
    records = items.records(state).take(txn, items.live_row_ids(txn, state))
    ids = dict(zip(records.row_ids.tolist(), unpack_many(records.tails, len(records)), strict=True))
    for name, row_id in pairs:
        if row_id not in hidden:
            subset = np.unravel_index(name, [serving.plan.m] * serving.plan.eta)
            found[tuple(map(int, subset))].add(ids[row_id])
    return found


class IndexAgainstModel(RuleBasedStateMachine):
    def __init__(self, metric):
        super().__init__()
        self.metric, self.vectors = metric, for_metric(DIRECTIONS, metric)
        self.plans = PLANS if metric == "cosine" else PLANS_OFF_THE_SPHERE
        self.folder, self.model, self.checkpoint = tempfile.mkdtemp(), {}, None

    @initialize(plan=a_plan)
    def create(self, plan):
        self.index = streamlsf.open(
            self.folder,
            DIM,
            metric=self.metric,
            plan=self.plans[plan % len(self.plans)],
            durability="relaxed",
        )

    def teardown(self):
        if hasattr(self, "index"):
            self.index.close()
        shutil.rmtree(self.folder)

    def columns(self, rows):
        metadata = [None if tag is None else {"tag": tag} for _, _, tag in rows]
        return [row[0] for row in rows], self.vectors[[row[1] for row in rows]], metadata

    def remember(self, rows):
        for key, vector, tag in rows:
            self.model.pop(key, None)
            self.model[key] = vector, tag

    @rule(rows=some_rows)
    def insert(self, rows):
        ids = [row[0] for row in rows]
        if len(set(ids)) < len(ids) or self.model.keys() & ids:
            with pytest.raises(streamlsf.DuplicateIdError):
                self.index.insert(*self.columns(rows))
        else:
            self.index.insert(*self.columns(rows))
            self.remember(rows)

    @rule(rows=some_rows)
    def upsert(self, rows):
        self.index.upsert(*self.columns(rows))
        self.remember(rows)

    @rule(ids=st.lists(an_id, max_size=20))
    def delete(self, ids):
        assert self.index.delete(ids) == sum(self.model.pop(key, None) is not None for key in set(ids))

    @rule(ids=st.lists(an_id, max_size=12), tag=st.none() | st.integers(0, 2))
    def update_metadata(self, ids, tag):
        found = [(key, vector, tag) for key, (vector, _) in self.model.items() if key in ids]
        assert self.index.update_metadata(ids, None if tag is None else {"tag": tag}, replace=True) == len(
            found
        )
        self.remember(found)

    @rule(tag=st.integers(0, 2))
    def delete_where(self, tag):
        before, self.model = len(self.model), {key: row for key, row in self.model.items() if row[1] != tag}
        assert self.index.delete(where={"tag": tag}) == before - len(self.model)

    @rule(rows=some_rows, ids=st.lists(an_id, max_size=8), mark=st.integers(0, 9), aborted=st.booleans())
    def transact(self, rows, ids, mark, aborted):
        before = dict(self.model)
        try:
            with self.index.transaction() as tx:
                tx.upsert(*self.columns(rows))
                tx.delete(ids)
                tx.set_checkpoint("mark", mark)
                self.remember(rows)
                self.model = {key: row for key, row in self.model.items() if key not in ids}
                assert set(tx.search(self.vectors[0], 99).ids) == set(self.model)
                if aborted:
                    raise InterruptedError
            self.checkpoint = mark
        except InterruptedError:
            self.model = before

    @rule()
    def merge(self):
        self.index.optimize()
        assert (self.index.stats().pending_entries, self.index.stats().pending_deletes) == (0, 0)

    @rule(plan=a_plan)
    def start_moving(self, plan):
        """Later commits carry the build on, a step each."""
        self.index._handle.commit(
            lambda txn, state: generations.fix_plan(state, self.plans[plan % len(self.plans)])
        )

    @rule()
    def reopen(self):
        self.index.close()
        self.index = streamlsf.open(self.folder, durability="relaxed")

    def matrix(self):
        return self.index._read(lambda txn, view: view.matrix)

    def subsets(self, signature):
        return itertools.combinations(sorted(signature), self.index.plan.eta)

    def model_buckets(self):
        plan, matrix, found = self.index.plan, self.matrix(), defaultdict(set)
        threshold = plan.update_threshold if self.metric == "cosine" else -(plan.update_threshold**2) / 2
        for key, (vector, _) in self.model.items():
            scores = reference.scores(matrix, self.vectors[[vector]])[0]
            signature = reference.signature(scores, threshold, plan.min_passes, plan.max_passes)
            if (
                matrix.outlier_filters
                and np.linalg.norm(self.vectors[vector] - matrix.mean[:DIM]) > matrix.outlier_radius
            ):
                signature = range(plan.eta)
            for subset in self.subsets(signature):
                found[subset].add(key)
        return found

    @rule(query=a_vector, angle=st.sampled_from([0.3, 0.8, 2.0]))
    def query(self, query, angle):
        matrix, vector, table = self.matrix(), self.vectors[query], self.model_buckets()
        threshold = {"cosine": self.index.plan.query_threshold, "dot": 4.0, "euclidean": -5.0}[self.metric]
        passed = reference.signature(
            reference.scores(matrix, vector[None], True)[0], reference.score_of(matrix, vector, threshold)
        )
        candidates = set().union(
            *(table[subset] for subset in self.subsets({*passed, *range(matrix.outlier_filters)}))
        )
        assert set(self.index.search(vector, 99, query_threshold=threshold).ids) == candidates
        nearness = similarities([vector], self.vectors, self.metric)[0]
        best = sorted((nearness[row] for row, _ in self.model.values()), reverse=True)[:5]
        assert np.allclose(self.index.search(vector, 5, exact=True).similarities, best, atol=1e-4)
        if self.metric == "cosine":
            close = {key for key in candidates if nearness[self.model[key][0]] >= math.cos(angle)}
            hit = self.index.near(vector, angle=angle)
            assert hit.id in close if close else hit is None

    @invariant()
    def holds_the_same_items(self):
        stored = list(self.index.items())
        assert [item.id for item in stored] == list(self.model) and len(self.index) == len(self.model)
        for item, (vector, tag) in zip(stored, self.model.values(), strict=True):
            assert np.array_equal(item.vector, self.vectors[vector])
            assert item.metadata == (None if tag is None else {"tag": tag})
        assert self.index.count({"tag": 1}) == sum(tag == 1 for _, tag in self.model.values())
        assert list(self.index.ids({"tag": {"$ne": 1}})) == [
            key for key, (_, tag) in self.model.items() if tag != 1
        ]
        assert [key for key in range(-2, 41) if key in self.index] == [
            key for key in range(-2, 41) if key in self.model
        ]
        assert self.index.checkpoint("mark") == self.checkpoint

    @invariant()
    def holds_the_same_buckets(self):
        assert self.index._read(stored_buckets) == self.model_buckets()
        assert self.index.verify().problems == []
        assert self.index.stats().upkeep_error is None


def test_index_agrees_with_the_model(monkeypatch, set_policy, metric):
    # Tiny limits, and one step of upkeep for each commit, leave every job half done at some point.
    set_policy(
        help_seconds=0,
        least_log=24,
        merge_step_bytes=30_000,
        least_id_log=20,
        id_step_pages=1,
        segment_rows=24,
        waiting_rows=4,
        least_vacuumed=8,
        vacuum_step_bytes=1,
        routing_step_bytes=1,
        least_routed_rows=14,
    )
    monkeypatch.setattr(buckets, "page_capacity", lambda dim, page_bytes: 5)
    monkeypatch.setattr(items._records(4 * DIM), "block_bytes", 400)
    run_state_machine_as_test(
        lambda: IndexAgainstModel(metric),
        settings=settings(max_examples=40 if metric == "cosine" else 20, stateful_step_count=35),
    )

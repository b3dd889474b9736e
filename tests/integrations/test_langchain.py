import asyncio
import copy
import os
import pickle
import subprocess
import sys
import time

import numpy as np
import pytest

import streamlsf
from streamlsf.storage.lmdb import data_file

pytest.importorskip("langchain_tests")

from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager
from langchain_core.indexing import index as synchronize
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from streamlsf.integrations.langchain import StreamLSFVectorStore, ranking

DIRECTIONS = {
    "east": [1, 0],
    "east by north": [10, 1],
    "north-east": [3, 4],
    "north": [0, 1],
    "west": [-1, 0],
}


class Compass(Embeddings):
    def __init__(self):
        self.calls = []

    def embed_documents(self, texts):
        self.calls.append(texts)
        return [DIRECTIONS[text] for text in texts]

    def embed_query(self, text):
        self.calls.append(text)
        return DIRECTIONS[text]


@pytest.fixture(autouse=True)
def no_tracing(monkeypatch):
    for prefix in ("LANGSMITH", "LANGCHAIN"):
        monkeypatch.setenv(f"{prefix}_TRACING", "false")
        monkeypatch.setenv(f"{prefix}_TRACING_V2", "false")


@pytest.fixture
def store(tmp_path):
    metadata = [{"rank": rank, "source": {"even": rank % 2 == 0}} for rank in range(len(DIRECTIONS))]
    texts = list(DIRECTIONS)
    with StreamLSFVectorStore.from_texts(texts, Compass(), metadata, ids=texts, path=tmp_path / "s") as store:
        yield store


@pytest.fixture
def empty(tmp_path):
    with StreamLSFVectorStore(tmp_path / "empty", Compass()) as store:
        yield store


def texts(documents):
    return [document.page_content for document in documents]


@pytest.mark.asyncio
@pytest.mark.filterwarnings("ignore:.*is marked with '@pytest.mark.asyncio'")
class TestStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture(params=["cosine", "euclidean"])  # the suite takes a text to be nearest to itself
    def vectorstore(self, tmp_path, request):
        with StreamLSFVectorStore(tmp_path / "store", self.get_embeddings(), metric=request.param) as store:
            yield store


def test_importing_streamlsf_loads_no_integration():
    code = "import sys, streamlsf; print(sorted({'ray', 'langchain_core'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_filters_select_what_is_searched_and_deleted(store):
    assert texts(store.similarity_search("east", 2, filter={"rank": {"$gte": 3}})) == ["north", "west"]
    assert texts(store.similarity_search("west", 2, filter={"source.even": True})) == ["west", "north-east"]
    assert texts(store.similarity_search("east", 1, filter={})) == ["east"]
    store.delete(filter={"rank": {"$lt": 3}})
    assert texts(store.similarity_search("east", 9)) == ["north", "west"]


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        ("cosine", [("east", 1, 1), ("north-east", 0.6, 0.8), ("north", 0, 0.5), ("west", -1, 0)]),
        ("dot", [("north-east", 3, 0.875), ("east", 1, 0.75), ("north", 0, 0.5), ("west", -1, 0.25)]),
        (
            "euclidean",
            [
                ("east", 0, 1),
                ("north", -1.41421, 0.41421),
                ("west", -2, 1 / 3),
                ("north-east", -4.47214, 0.18274),
            ],
        ),
    ],
)
def test_scores_relevance_and_thresholds_follow_the_metric(path, metric, expected):
    names, similarities, relevance = map(list, zip(*expected, strict=True))
    with StreamLSFVectorStore(path, Compass()) as store:  # it learns the metric from the index
        assert store.similarity_search_with_relevance_scores("east") == []
        StreamLSFVectorStore.from_texts(sorted(names), Compass(), path=path, metric=metric).close()
        found, scores = zip(*store.similarity_search_with_score("east"), strict=True)
        assert texts(found) == names and scores == pytest.approx(similarities, abs=1e-5)
        scores = [score for _, score in store.similarity_search_with_relevance_scores("east")]
        assert scores == pytest.approx(relevance, abs=1e-5)
        settings = {"score_threshold": (relevance[1] + relevance[2]) / 2}
        retriever = store.as_retriever(search_type="similarity_score_threshold", search_kwargs=settings)
        assert texts(retriever.invoke("east")) == names[:2]
    with pytest.raises(streamlsf.InvalidInputError, match=metric):
        StreamLSFVectorStore(path, Compass(), metric="dot" if metric == "cosine" else "cosine")


@pytest.mark.parametrize("metric", ["dot", "euclidean"])
def test_relevance_stays_in_order_from_0_to_1_at_any_scale(metric):
    sizes = [10.0**power for power in range(-9, 10)]
    similarities = sorted([0.0, *(-size for size in sizes), *(sizes if metric == "dot" else ())])
    scores = [ranking.relevance(similarity, metric) for similarity in similarities]
    assert scores == sorted(set(scores)) and scores[0] > 0 and scores[-1] <= 1


@pytest.mark.parametrize("lambda_mult", [0, 0.3, 0.5, 1])
def test_a_diverse_choice_by_cosine_is_langchains(path, lambda_mult):
    words, embedding = [str(number) for number in range(100)], DeterministicFakeEmbedding(size=8)
    settings = {"k": 8, "fetch_k": 30, "lambda_mult": lambda_mult}
    expected = InMemoryVectorStore.from_texts(words, embedding).max_marginal_relevance_search("a", **settings)
    with StreamLSFVectorStore.from_texts(words, embedding, path=path) as store:
        assert texts(store.max_marginal_relevance_search("a", exact=True, **settings)) == texts(expected)


class Points(Embeddings):
    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]

    def embed_query(self, text):
        return [float(part) for part in text.split()]


@pytest.mark.parametrize(
    ("metric", "query", "nearest", "diverse"),
    [
        ("euclidean", "0 0", ["0 0", "1 0", "1.1 0"], ["0 0", "9 9", "9 0"]),
        ("euclidean", "2 0", ["1.1 0", "1 0", "0 0"], ["1.1 0", "9 9", "9 0"]),
        ("dot", "1 0.1", ["9 9", "9 0", "1.1 0"], ["9 9", "0 0", "1 0"]),
    ],
)
def test_a_diverse_choice_follows_the_metric(path, metric, query, nearest, diverse):
    points = ["0 0", "1 0", "1.1 0", "9 0", "9 9"]
    with StreamLSFVectorStore.from_texts(points, Points(), path=path, metric=metric) as store:
        assert texts(store.max_marginal_relevance_search(query, 3, lambda_mult=1)) == nearest
        assert texts(store.max_marginal_relevance_search(query, 3, lambda_mult=0)) == diverse
        assert store.max_marginal_relevance_search(query, filter={"absent": 1}) == []


def test_a_write_larger_than_the_memory_map_succeeds(path, monkeypatch):
    monkeypatch.setattr(data_file, "HEADROOM", 2**16)
    words = [str(number) for number in range(1000)]
    with StreamLSFVectorStore(path, DeterministicFakeEmbedding(size=64)) as store:
        assert texts(store.get_by_ids(store.add_texts(words))) == words


def test_retrievers_take_a_threshold_or_ask_for_diversity(store):
    options = {"k": 5, "score_threshold": 0.7, "filter": {"rank": {"$ne": 1}}, "exact": True}
    close = store.as_retriever(search_type="similarity_score_threshold", search_kwargs=options)
    assert texts(close.invoke("east")) == ["east", "north-east"]
    diverse = store.as_retriever(search_type="mmr", search_kwargs={"k": 2, "lambda_mult": 0.1})
    assert texts(diverse.invoke("east")) == ["east", "west"]


def test_a_store_opened_before_the_first_write_sees_it(tmp_path):
    with StreamLSFVectorStore(tmp_path, Compass()) as early:
        assert early.max_marginal_relevance_search("east") == []
        with StreamLSFVectorStore(tmp_path, Compass(), dtype="float16") as writer:
            writer.add_texts(["north"], ids=["n"])
        assert early.get_by_ids(["n", "absent"]) == [Document("north", id="n")]
    with streamlsf.open(tmp_path) as index:
        assert index.dtype == "float16"
    with pytest.raises(streamlsf.ClosedError):
        early.similarity_search("east")


def test_a_read_only_store_needs_an_index_and_refuses_writes(store, tmp_path):
    with pytest.raises(streamlsf.IndexNotFoundError):
        StreamLSFVectorStore(tmp_path / "absent", Compass(), readonly=True)
    with StreamLSFVectorStore(tmp_path / "s", Compass(), readonly=True) as reader:
        assert texts(reader.similarity_search("north", 1)) == ["north"]
        with pytest.raises(streamlsf.ReadOnlyError):
            reader.add_texts(["east"])
        assert reader.embeddings.calls == ["north"]


def test_an_immutable_store_reads_from_any_path_that_the_index_takes(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    name = os.fsdecode(b"\xff" if sys.platform == "linux" else b"notes")
    with pytest.raises(streamlsf.IndexNotFoundError):
        StreamLSFVectorStore(f"~/{name}", Compass(), immutable=True)
    StreamLSFVectorStore.from_texts(["north"], Compass(), path=f"~/{name}").close()
    (tmp_path / name / "lock.mdb").unlink()
    with StreamLSFVectorStore(f"~/{name}", Compass(), immutable=True) as store:
        with pickle.loads(pickle.dumps(store)) as copied:
            assert texts(copied.similarity_search("east")) == ["north"]
        with pytest.raises(streamlsf.ReadOnlyError):
            store.add_texts(["east"])
    assert not (tmp_path / name / "lock.mdb").exists()


def test_a_read_only_store_follows_a_link_to_a_rebuilt_index(tmp_path):
    for text in ("east", "west"):
        StreamLSFVectorStore.from_texts([text], Compass(), path=tmp_path / text).close()
    (tmp_path / "current").symlink_to("east")
    with StreamLSFVectorStore(tmp_path / "current", Compass(), readonly=True) as store:
        assert texts(store.similarity_search("north")) == ["east"]
        (tmp_path / "next").symlink_to("west")
        (tmp_path / "next").replace(tmp_path / "current")
        for _ in range(3_000):  # a handle looks at its path only now and then
            if texts(store.similarity_search("north")) != ["east"]:
                break
            time.sleep(0.01)
        assert texts(store.similarity_search("north")) == ["west"]


def test_documents_with_an_empty_id_get_fresh_ones(empty):
    ids = empty.add_documents([Document("east", id=""), Document("west", id=""), Document("north", id="n")])
    ids += empty.add_texts(["east", "west"], ids=["", None])
    assert len(set(ids)) == 5 and all(ids) and ids[2] == "n"
    assert texts(empty.get_by_ids(ids)) == ["east", "west", "north", "east", "west"]


@pytest.mark.parametrize("ids", [[0, -7, 2**63 - 1], np.array([0, 1, 2]), range(3), ["0", "1", "2"]])
def test_integer_ids_work_in_the_form_that_they_come_back(empty, ids):
    returned = empty.add_texts(["east", "north", "west"], ids=ids)
    found = empty.similarity_search("east", 3)
    names = [document.id for document in found]
    assert returned == list(ids) and names == [str(id) for id in ids]
    assert empty.get_by_ids(names) == empty.get_by_ids([int(name) for name in names]) == found
    empty.add_documents(found)
    assert empty.similarity_search("east", 9) == found
    assert empty.delete(names[:1]) and empty.delete([int(names[1])])
    assert texts(empty.similarity_search("east", 9)) == ["west"]


def test_only_an_integer_and_its_own_digits_are_one_id(empty):
    others = ["07", "+7", " 7", "7\n", "٧", "-0", str(2**63), "9" * 4000]
    empty.add_texts(["east", "north", "north"] + ["west"] * len(others), ids=[7, "7", 0, *others])
    assert texts(empty.get_by_ids([7, "7"])) == ["north", "north"]
    empty.delete(others)
    assert sorted(document.id for document in empty.similarity_search("east", 99)) == ["0", "7"]


def test_what_an_earlier_release_stored_stays_within_reach(path):
    with streamlsf.open(path, 2) as index:
        index.insert([7, "7", ""], [[1, 0]] * 3, [{"__text__": text} for text in ("int", "str", 3.5)])
    with StreamLSFVectorStore(path, Compass()) as store:
        assert texts(store.get_by_ids([7, "7", ""])) == ["int", "str", "3.5"]
        store.delete(["7", ""])
        assert texts(store.similarity_search("east")) == ["int"]


@pytest.mark.parametrize("name", ["filter", "where"])
def test_a_condition_narrows_the_ids_to_delete(store, name):
    store.delete(["east", "north"], **{name: {"rank": {"$gt": 0}}})
    store.delete([], **{name: {"rank": 0}})
    store.delete(**{name: {"rank": 4}})
    assert texts(store.similarity_search("east", 9)) == ["east", "east by north", "north-east"]
    assert texts(store.similarity_search("east", 9, **{name: {"rank": 1}})) == ["east by north"]


SETTINGS = {"k": 3, "fetch_k": 4, "lambda_mult": 0.2, "score_threshold": 0.9}
NAMED = [Document("east", id="e"), Document("west", id="w")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "call",
    [
        lambda store: texts(store.as_retriever().invoke("east", verbose=True)),
        lambda store: texts(asyncio.run(store.as_retriever().ainvoke("east", verbose=True))),
        lambda store: texts(store.as_retriever(search_kwargs=SETTINGS).invoke("east")),
        lambda store: texts(store.as_retriever(search_type="mmr", search_kwargs=SETTINGS).invoke("east")),
        lambda store: texts(store.similarity_search_by_vector([1, 0], **SETTINGS)),
        lambda store: store.similarity_search("east", k=0) + store.max_marginal_relevance_search("east", k=0),
        lambda store: texts(store.get_by_ids(store.add_texts(["east", "west"], [], ids=[]))),
        lambda store: store.add_documents(NAMED, ids=[]) + store.add_documents(NAMED, None),
        lambda store: asyncio.run(store.aadd_documents(NAMED, ids=[], batch_size=1)),
        lambda store: store.add_documents([]) + store.get_by_ids([]),
        lambda store: synchronize(NAMED, InMemoryRecordManager("n"), store, key_encoder="sha256"),
    ],
)
def test_a_call_gives_what_it_does_on_the_in_memory_store(store, call):
    reference = InMemoryVectorStore.from_texts(list(DIRECTIONS), Compass(), ids=list(DIRECTIONS))
    assert call(store) == call(reference)


def test_a_threshold_retriever_takes_the_settings_of_the_others(store):
    retriever = store.as_retriever(search_type="similarity_score_threshold", search_kwargs=SETTINGS)
    assert texts(retriever.invoke("east", verbose=True)) == ["east", "east by north"]


def test_an_unknown_keyword_is_passed_over_with_a_warning(store, path):
    with pytest.warns(UserWarning, match="namespace") as warned:
        assert texts(store.similarity_search("east", 1, namespace="a")) == ["east"]
        StreamLSFVectorStore.from_documents(NAMED, Compass(), path=path, namespace="a").close()
    assert len(warned) == 2


def test_a_batch_size_divides_the_embedding_but_not_the_commit(path):
    options = {"path": path, "batch_size": 1, "dim": None, "unindexed": iter(["__text__"])}
    with StreamLSFVectorStore.from_documents(NAMED, Compass(), **options) as store:
        assert store.embeddings.calls == [["east"], ["west"]]
        with pytest.raises(KeyError):
            store.add_texts(["north", "a text that the model fails on"], batch_size=1)
        assert store.similarity_search("east") == NAMED
    streamlsf.open(path, unindexed=["__text__"]).close()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda store: pickle.loads(pickle.dumps(store))])
def test_a_copy_is_a_handle_of_its_own_on_the_same_index(empty, duplicate):
    with duplicate(empty) as early:
        early.add_documents(NAMED)
    retriever = duplicate(empty.as_retriever())
    empty.close()
    with retriever.vectorstore:
        assert retriever.invoke("east") == NAMED
    with pytest.raises(streamlsf.ClosedError):
        duplicate(empty)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda store: store.delete(), "needs ids or a filter"),
        (lambda store: store.delete(filter={}), "needs ids or a filter"),
        (lambda store: store.delete(filter={"$and": []}), "delete everything"),
        (lambda store: store.delete(where={"$or": [{"rank": {"$nin": []}}]}), "delete everything"),
        (lambda store: store.delete({"east": 1}), "not a dict"),
        (lambda store: store.get_by_ids({"east": 1}), "not a dict"),
        (lambda store: store.delete("east"), "not one str"),
        (lambda store: store.delete(["east"], filters={"rank": 1}), "did you mean 'filter'"),
        (lambda store: store.delete(["east"], where_document={"rank": 1}), "did you mean 'filter'"),
        (lambda store: store.delete(filter={"rank": 1}, where={"rank": 2}), "only one"),
        (lambda store: store.add_texts("east"), "not one string"),
        (lambda store: store.add_texts({"east": "west"}), "not dict"),
        (lambda store: store.add_texts(["east", None]), "row 1.*NoneType"),
        (lambda store: store.add_texts(NAMED), "row 0.*Document"),
        (lambda store: store.add_texts(["east", "\ud800"]), "row 1.*surrogate"),
        (lambda store: store.add_documents(["east"]), "row 0.*not str"),
        (lambda store: store.add_texts(["east", "west"], ids=["a"]), "2 texts but 1 ids"),
        (lambda store: store.add_texts(["east", "west"], ids=["a", 1.5]), "row 1.*float"),
        (lambda store: store.add_texts(["east", "west"], ids={"a", "b"}), "no order"),
        (lambda store: store.add_texts(["east"], ids={"a": 1}), "not dict"),
        (lambda store: store.add_texts(["east"], {"a": 1}), "not dict"),
        (lambda store: store.add_texts(["east"], metadata=[{"a": 1}]), "did you mean 'metadatas'"),
        (lambda store: store.add_texts(["east"], batch_size=0), "batch_size"),
        (lambda store: store.add_texts(["east", "west"], [{}, "en"]), "row 1.*not str"),
        (lambda store: store.add_texts(["east", "west"], [{}, {"__text__": 1}]), "row 1.*reserved"),
        (lambda store: store.add_texts(["east", "west"], [{}, {"a": object()}]), "row 1"),
        (lambda store: store.add_texts(["east", "west"], [{}, {1: "a"}]), "row 1"),
        (lambda store: store.similarity_search({"question": "east"}), "not dict"),
        (lambda store: store.similarity_search("east", k=-1), "k must"),
        (lambda store: store.similarity_search("east", fitler={"rank": 1}), "did you mean 'filter'"),
        (lambda store: store.similarity_search("east", filter=lambda document: True), "not function"),
        (lambda store: store.similarity_search("east", filter={"rank": {"$near": 1}}), r"\$near"),
        (lambda store: store.max_marginal_relevance_search("east", lambda_mult="0.5"), "lambda_mult"),
    ],
)
def test_bad_input_is_refused_before_anything_is_embedded_or_changed(store, call, cause):
    store.embeddings.calls.clear()
    with pytest.raises(streamlsf.InvalidInputError, match=cause):
        call(store)
    assert store.embeddings.calls == []
    assert texts(store.similarity_search("east", 9)) == list(DIRECTIONS)

import subprocess
import sys

import pytest

import streamlsf

pytest.importorskip("langchain_tests")

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from streamlsf.integrations.langchain import StreamLSFVectorStore

DIRECTIONS = {
    "east": [1, 0],
    "east by north": [10, 1],
    "north-east": [3, 4],
    "north": [0, 1],
    "west": [-1, 0],
}


class Compass(Embeddings):
    def embed_documents(self, texts):
        return [DIRECTIONS[text] for text in texts]

    def embed_query(self, text):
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


def texts(documents):
    return [document.page_content for document in documents]


@pytest.mark.asyncio
@pytest.mark.filterwarnings("ignore:.*is marked with '@pytest.mark.asyncio'")
class TestStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        with StreamLSFVectorStore(tmp_path / "store", self.get_embeddings()) as store:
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


def test_scores_are_cosines_and_relevance_runs_from_0_to_1(store):
    scores = {found.id: score for found, score in store.similarity_search_with_score("east", 5)}
    relevance = {found.id: score for found, score in store.similarity_search_with_relevance_scores("east", 5)}
    for name, cosine in [("east", 1), ("north-east", 0.6), ("north", 0), ("west", -1)]:
        assert scores[name] == pytest.approx(cosine, abs=1e-6)
        assert relevance[name] == pytest.approx((1 + cosine) / 2, abs=1e-6)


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


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda store: store.delete(), "exactly one"),
        (lambda store: store.delete(filter={}), "exactly one"),
        (lambda store: store.add_texts("east"), "not one string"),
        (lambda store: store.add_texts(["east", "west"], ids=["a"]), "2 texts but 1 ids"),
        (lambda store: store.add_texts(["east", "west"], [{}, {"__text__": 1}]), "row 1.*reserved"),
        (lambda store: store.add_texts(["east", "west"], [{}, {"a": object()}]), "row 1"),
        (lambda store: store.similarity_search("east", filter={"rank": {"$near": 1}}), r"\$near"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(store, call, cause):
    with pytest.raises(streamlsf.InvalidInputError, match=cause):
        call(store)
    assert texts(store.similarity_search("east", 9)) == list(DIRECTIONS)

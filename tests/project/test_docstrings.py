"""`help()` is enough: each public call explains every parameter, and its result."""

import inspect
import re

import pytest

import streamlsf
from streamlsf.integrations.langchain import StreamLSFVectorStore
from streamlsf.integrations.ray import ShardedIndex

CLASSES = [streamlsf.Index, streamlsf.Snapshot, streamlsf.Transaction, streamlsf.Plan]
CLASSES += [ShardedIndex, StreamLSFVectorStore]
CALLS = [streamlsf.open, *CLASSES[3:]]
CALLS += filter(inspect.isfunction, (getattr(streamlsf.theory, name) for name in streamlsf.theory.__all__))
CALLS += [
    member
    for cls in CLASSES
    for name, member in inspect.getmembers(cls, inspect.isroutine)
    if not name.startswith("_") and member.__module__.startswith("streamlsf")
]


@pytest.mark.parametrize("call", dict.fromkeys(CALLS), ids=lambda call: call.__qualname__)
def test_a_call_explains_its_parameters_result_and_errors(call):
    text, signature = inspect.cleandoc(call.__doc__), inspect.signature(call)
    parameters = [name for name in signature.parameters if name != "self"]
    assert re.findall(r"^    \**(\w+): ", text.partition("Args:")[2].partition("\n\n")[0], re.M) == parameters
    assert ("Returns:" in text) == (signature.return_annotation not in ("None", None))
    assert "Raises:" in text or not parameters

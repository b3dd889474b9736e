"""Large input is refused without a Python call for each of its values."""

import sys

import numpy as np
import pytest

import streamlsf

MANY, LIMIT = 200_000, 16 * 2**20


def calls_until_refusal(call, message):
    def count(frame, event, argument):
        nonlocal calls
        calls += event == "call"

    calls = 0
    with pytest.raises(streamlsf.InvalidInputError, match=message):
        sys.setprofile(count)
        try:
            call()
        finally:
            sys.setprofile(None)
    return calls


def doubled(value, times, wrap):
    for _ in range(times):
        value = wrap(value)
    return value


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"l": [0] * MANY, "s": "x" * LIMIT}, "limit .* key 's'"),
        (lambda: {"l": [np.int8(0)] * (LIMIT + 1)}, "limit .* key 'l'"),
        (lambda: {"l": np.zeros(MANY), "t": (0,) * MANY, "s": b"x" * LIMIT}, "limit .* key 's'"),
        (lambda: {"l": [{"a": [1]}] * MANY + [object()]}, "object under the key 'l'"),
        (lambda: {"d": dict.fromkeys(map(str, range(MANY))) | {1: 2}}, "keys must be str"),
        (lambda: {"l": doubled(0, 30, lambda inner: [inner, inner])}, "limit"),
        (lambda: {"d": doubled(0, 30, lambda inner: {"a": inner, "b": inner})}, "limit"),
    ],
)
def test_metadata(path, make, message):
    with streamlsf.open(path, 2) as index:
        metadata = make()
        assert calls_until_refusal(lambda: index.upsert([1], [[1, 2]], [metadata]), message) < MANY / 20
        assert not len(index)


def test_the_limit_is_the_same_whether_or_not_values_need_converting(path):
    with streamlsf.open(path, 2) as index:
        for numbers in ([0] * 1000, [0] * 999 + [np.int8(0)], np.zeros(1000)):
            room = LIMIT - 1007  # less the dict, two keys of two, the list with its numbers, and the string
            index.upsert([1], [[1, 2]], [{"l": numbers, "s": "x" * room}])
            with pytest.raises(streamlsf.InvalidInputError, match="limit"):
                index.upsert([1], [[1, 2]], [{"l": numbers, "s": "x" * (room + 1)}])


@pytest.mark.parametrize("row", [[1.0] * 1000, np.ones(1000), list(np.ones(1000, np.float32))], ids=range(3))
def test_vectors(path, row):
    vectors = [row] * 200 + [[1.0]]
    with streamlsf.open(path, 1000) as index:
        assert calls_until_refusal(lambda: index.upsert(range(201), vectors), "row 200") < MANY / 20

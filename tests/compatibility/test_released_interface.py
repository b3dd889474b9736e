"""Every call and flag that a release offered still takes the same arguments."""

import json
from pathlib import Path

import pytest
from public_interface import describe

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures" / "interface-0.1.0.json").read_text())


def accepts_the_same_calls(released, current):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    now, before = {name: (kind, default) for name, kind, default in current}, {each[0] for each in released}
    return (
        positional(current)[: len(positional(released))] == positional(released)
        and all(
            name in now and now[name][0] == kind and default in (None, now[name][1])
            for name, kind, default in released
        )
        and all(default or kind.startswith("VAR") for name, kind, default in current if name not in before)
    )


def test_everything_released_is_still_offered():
    current = describe()
    assert len(RELEASED) > 200 and not RELEASED.keys() - current.keys()
    for name, released in RELEASED.items():
        now = current[name]
        assert accepts_the_same_calls(released.get("parameters", []), now.get("parameters", [])), name
        for listed in ("bases", "choices"):
            assert set(released.get(listed, ())) <= set(now.get(listed, ())), name
        assert released.get("default") == now.get("default"), name
        assert released.get("required") or not now.get("required"), name


@pytest.mark.parametrize(
    "changed",
    [
        [["b", "POSITIONAL_OR_KEYWORD", "1"], ["a", "POSITIONAL_OR_KEYWORD", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "2"]],
        [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]],
        [
            ["a", "POSITIONAL_OR_KEYWORD", None],
            ["b", "POSITIONAL_OR_KEYWORD", "1"],
            ["c", "KEYWORD_ONLY", None],
        ],
    ],
)
def test_a_breaking_change_is_noticed(changed):
    released = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]]
    assert accepts_the_same_calls(released, [*released, ["c", "KEYWORD_ONLY", "None"]])
    assert not accepts_the_same_calls(released, changed)

"""Every call and flag that a release offered still takes the same arguments, and its examples run."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from public_interface import describe

from tools.packaging.released import COMMITS, is_in_history, text_of

ROOT = Path(__file__).parents[2]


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


@pytest.mark.parametrize("version", COMMITS)
def test_everything_released_is_still_offered(version):
    current, offered = describe(), json.loads((ROOT / f"tests/fixtures/interface-{version}.json").read_text())
    assert len(offered) > 200 and not offered.keys() - current.keys()
    for name, released in offered.items():
        now = current[name]
        assert accepts_the_same_calls(released.get("parameters", []), now.get("parameters", [])), name
        for listed in ("bases", "choices"):
            assert set(released.get(listed, ())) <= set(now.get(listed, ())), name
        assert released.get("default") == now.get("default"), name
        assert released.get("required") or not now.get("required"), name


@pytest.mark.parametrize("version", COMMITS)
@pytest.mark.parametrize("page", ["README.md", "docs/guide.md", "docs/theory.md"])
def test_the_programs_of_its_manual_still_run(version, page, tmp_path):
    if not is_in_history(version):
        pytest.skip("needs the git history")
    examples = re.findall(r"```python\n(.*?)```", text_of(version, page), re.DOTALL)
    assert examples
    (tmp_path / "examples.py").write_text("\n".join(examples))
    result = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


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

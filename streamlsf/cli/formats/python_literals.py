"""Dicts and lists as Python prints them, which is how pandas writes them into a CSV file."""

from __future__ import annotations

import ast
import json
import math
import warnings
from typing import Any

from streamlsf.cli.formats.scalars import plain


class _Plain(ast.NodeTransformer):
    """Rewrites `nan`, `inf` and `np.int64(7)`, which are printed like literals but are none."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        constants = {"nan": math.nan, "inf": math.inf}
        return ast.Constant(constants[node.id]) if node.id in constants else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        truth = {"np.True_": True, "np.False_": False}.get(ast.unparse(node))
        return node if truth is None else ast.Constant(truth)

    def visit_Call(self, node: ast.Call) -> Any:
        is_scalar = ast.unparse(node.func).startswith(("np.float", "np.int", "np.uint", "np.str_"))
        return self.visit(node.args[0]) if is_scalar and len(node.args) == 1 else node


def is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def parse_literal(text: str) -> dict[str, Any] | list[Any] | None:
    """None if the text is no dict or list. Nothing in it is ever run."""
    if text[:1] + text[-1:] not in ("{}", "[]"):
        return None
    try:
        if is_json(text):
            value = json.loads(text)
        else:
            with warnings.catch_warnings(action="ignore"):  # of odd escapes in strings
                tree = ast.parse(text, mode="eval")
            value = plain(ast.literal_eval(_Plain().visit(tree)))
            # NumPy prints ['a' 'b'] without commas, which Python would join into one string.
            if isinstance(value, list) and len(value) == 1 and ("' '" in text or "\n" in text):
                return None
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return None
    return value if isinstance(value, dict | list) else None

"""Folders of Hugging Face's `datasets`, which writes the result of each `map` beside the data."""

from __future__ import annotations

import json
import os
import re
from typing import Any

from streamlsf.cli.formats.batch import FormatError

_CACHE_FILE = re.compile(r"cache-.*\.arrow")
_DESCRIPTIONS = {"state.json", "dataset_info.json", "dataset_dict.json"}


def stale_entries(folder: str, names: set[str]) -> set[str]:
    """Those of a folder's entries that are not part of the data set that was saved in it."""
    # Any program may call a file state.json.
    is_saved = "dataset_info.json" in names or any(name.endswith(".arrow") for name in names)
    state = _description(folder, "state.json", names) if is_saved else {}
    if isinstance(files := state.get("_data_files"), list):
        if state.get("_indices_data_files"):
            raise FormatError(
                f"{folder}: this data set keeps rows that were filtered out; "
                "save it again after `flatten_indices()`"
            )
        listed = {str(file.get("filename") if isinstance(file, dict) else file) for file in files}
    elif isinstance(splits := _description(folder, "dataset_dict.json", names).get("splits"), list):
        listed = set(map(str, splits))
    else:  # the cache of `load_dataset` has no list
        return set(filter(_CACHE_FILE.fullmatch, names)) if "dataset_info.json" in names else set()
    if missing := sorted(listed - names):
        raise FormatError(f"{folder}: this Hugging Face data set lists {missing[0]}, which is missing")
    return names - listed - _DESCRIPTIONS


def _description(folder: str, name: str, names: set[str]) -> dict[str, Any]:
    if name not in names:
        return {}
    path = os.path.join(folder, name)
    try:
        with open(path, encoding="utf-8-sig") as file:
            description = json.load(file)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path}: it should list the data set's files, but is not JSON ({error})") from None
    return description if isinstance(description, dict) else {}

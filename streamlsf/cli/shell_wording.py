"""The library's errors name Python's keywords and calls. On the command line they must name flags."""

from __future__ import annotations

import re

_VALUE = r"'?([\w.+-]+)'?"
_REWORDINGS = {
    r"open it for writing with dim=": "run `streamlsf ingest`",
    r"an empty where would (.*), delete\(index\.ids\(\)\)": r"an empty --where would \1, remove the folder",
    r"^where: ": "--where: ",
    r"in `unindexed`": "as --unindexed",
    r"True or False": "true or false",
    r"must be a dict\b": "must be a JSON object",
    r"\bor a str\b": "or a string",
    r"takes a str\b": "takes a string",
    r"; use a str$": "; --id-type str stores it as text",
    r"; store it as a str$": "; write it as a string",
    r"close every handle( on it)?": "stop what uses it",
    r"since this handle was opened": "since the command began",
    r"; open it again(\. Only a handle .*)?$": "; run the command again",
    r"but this handle was opened on": "but the command began on",
    r"write less at a time": "use a smaller --batch",
    r"^the path must be a str or PathLike that names": "the path must name",
    r"\bimmutable=True": "--immutable",
    r" and open it with readonly=True, or with ": ", or pass ",
    r"open the index with --immutable": "give a reading command --immutable",
    r"unindexed=(\[.*\]) was asked for, (.*) has unindexed=": r"--unindexed \1 was asked for, \2 has ",
    r" has copies=None$": " has a fixed plan",
    r"^(dim|metric|dtype|filters|copies)="
    + _VALUE
    + r" was asked for, (.*) has \1=": r"--\1 \2 was asked for, \3 has \1=",
    r"(?<= )(dim|copies|recall)=([\d.]+)(?![^ ;,])": r"--\1 \2",
    r"\b(metric|dtype|filters)='(\w+)'": r"--\1 \2",
    r"\bmax_copies=": "--max-copies ",
    r"raise max_copies or lower recall": "raise --max-copies or lower --recall",
    r"(?<![^ ])min_similarity(?![^ ])": "--min-similarity",
    r"(?<![^ ])max_distance(?![^ ])": "--max-distance",
}


def for_the_shell(message: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return message

"""Fit the model that predicts how many of its neighbours a query has missed, and write it as a C header.

It builds many small indexes, traces real searches in them, and fits a small neural network to the traces.
New weights are a new stopping rule: see "The stop score" in docs/recall.md. Needs the dependency group `fit`.
"""

from __future__ import annotations

import argparse
import tempfile
import textwrap
import warnings
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

import streamlsf
from tools import common
from tools.stopping import cases, examples

HEADER = Path(streamlsf.__file__).parent / "kernels/search/stop_weights.h"
_UNITS = (32, 16)
_SCHEDULE = ((3e-3, 0.5), (1e-3, 0.3), (2e-4, 0.2))  # learning rates, and their shares of the epochs
_FIRST_FEATURE = len(examples.COLUMNS)


def traced(data: Path, cache: Path, number: int) -> np.ndarray:
    if not (file := cache / f"{number}.npy").exists():
        case, rng = cases.make(data, number), np.random.default_rng(number)
        print(f"{number}: {case.name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            case.build(Path(folder), rng)
            with streamlsf.open(folder, readonly=True) as index:
                np.save(file, examples.collect(index, case.queries, rng))
    return np.load(file)


def fit(rows: np.ndarray, epochs: int) -> list[np.ndarray]:
    """Each layer's weights, with its bias as the last row. They give the logarithm of the share missed."""
    features, missed = rows[:, _FIRST_FEATURE:], rows[:, examples.COLUMNS.index("missed")]
    mean, spread = features.mean(axis=0), features.std(axis=0) + np.float32(1e-3)
    model = MLPRegressor(
        loss="poisson",
        hidden_layer_sizes=_UNITS,
        alpha=1e-4,
        batch_size=1024,
        warm_start=True,
        tol=0,
        random_state=0,
    )
    warnings.simplefilter("ignore", ConvergenceWarning)
    for rate, share in _SCHEDULE:
        model.set_params(learning_rate_init=rate, max_iter=max(round(share * epochs), 1))
        with np.errstate(invalid="ignore"):  # in the reported loss, where a prediction rounds to 0
            model.fit((features - mean) / spread, missed)
    layers = [np.vstack(pair) for pair in zip(model.coefs_, model.intercepts_, strict=True)]
    layers[0][:-1] /= spread[:, None]
    layers[0][-1] -= mean @ layers[0][:-1]
    return layers


def predicted(layers: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    values = rows[:, _FIRST_FEATURE:]
    for layer in layers[:-1]:
        values = np.maximum(values @ layer[:-1] + layer[-1], 0)
    return np.exp(values @ layers[-1][:-1] + layers[-1][-1]).ravel()


def header(layers: list[np.ndarray], rows: np.ndarray) -> str:
    least, most = np.quantile(rows[::7, _FIRST_FEATURE:], [1e-4, 1 - 1e-4], axis=0)
    names = ("least_features", "most_features", "first_layer", "second_layer", "last_layer")
    lines = [
        "/* Written by `python -m tools.stopping`. The last row of each layer is its bias. */",
        f"enum {{ FIRST_UNITS = {_UNITS[0]}, SECOND_UNITS = {_UNITS[1]} }};",
        "// clang-format off",
    ]
    for name, values in zip(names, (least, most, *layers), strict=True):
        numbers = " ".join(f"{value:.4f}f," for value in values.ravel())
        lines += [
            f"static const float {name}[] = {{",
            textwrap.indent(textwrap.fill(numbers, 106), "    "),
            "};",
        ]
    return "\n".join(lines) + "\n"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument("data", type=Path, help=f"a folder with the sets {', '.join(cases.SOURCES)}")
    flags.add_argument("cache", type=Path, help="a folder for the traces; those already there are kept")
    flags.add_argument("--cases", type=int, default=150, help="how many indexes to learn from")
    flags.add_argument("--epochs", type=int, default=20)
    flags.add_argument("--output", type=Path, default=HEADER)
    options = flags.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    rows = np.concatenate([traced(options.data, options.cache, number) for number in range(options.cases)])
    rows = rows[np.random.default_rng(0).random(len(rows)) < 4e6 / len(rows)]
    layers = fit(rows, options.epochs)
    options.output.write_text(header(layers, rows))

    expected, missed = predicted(layers, rows), rows[:, examples.COLUMNS.index("missed")]
    bands = np.digitize(expected, [1e-4, 1e-3, 1e-2, 1e-1])
    summary = [
        [
            f"{np.count_nonzero(bands == band):,}",
            *(f"{each[bands == band].mean():.5f}" for each in (expected, missed)),
        ]
        for band in np.unique(bands)
    ]
    print(common.table(["checks", "predicted share missed", "share missed"], summary))


if __name__ == "__main__":
    main()

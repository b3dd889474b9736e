"""How the plans of `Plan.for_radius` scale with n, and whether its choice of η is the faster one.

Items are uniformly random, and each query is planted at the given angle from one of them.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import streamlsf
from streamlsf import Plan, theory
from streamlsf.filters import radius
from tools import common

QUERIES = 500
ROUNDS = 9
RECALL = 0.9
BATCH = 20_000


class Problem(NamedTuple):
    """cγ is a right angle throughout, since that is where uniformly random items lie."""

    n: int
    dim: int
    degrees: float

    @property
    def angle(self) -> float:
        return math.radians(self.degrees)

    @property
    def c(self) -> float:
        return 90 / self.degrees

    def plan(self, etas: tuple[int, ...] = radius.ETAS) -> Plan:
        best = radius.solve(self.n, self.dim, self.angle, self.c, RECALL, None, etas)
        return Plan(
            m=best.m, eta=best.eta, update_threshold=best.t_update, query_threshold=best.t_query, seed=0
        )


@dataclass(frozen=True)
class Run:
    problem: Problem
    plan: Plan
    success: float
    buckets: float
    entries: float
    microseconds: float

    def row(self) -> list[str]:
        n, dim, plan = self.problem.n, self.problem.dim, self.plan
        probes = theory.expected_probes(plan)
        entries = radius.entries_among_uniform(
            n, dim, plan.m, plan.eta, plan.query_threshold, plan.update_threshold
        )
        return [
            f"{self.problem.degrees:g}°",
            f"{n:,}",
            f"{plan.eta}{' (chosen)' * (plan.eta == self.problem.plan().eta)}",
            f"{plan.m:,}",
            f"{theory.expected_copies(plan):.1f}",
            f"{self.success:.2f}",
            f"{self.buckets:.1f}",
            f"{self.entries:,.0f}",
            f"{entries:,.0f}",
            f"{self.microseconds:.0f}",
            f"{radius.query_cost(dim, plan.m, probes, entries) / 1000:.0f}",
        ]


def measure(problem: Problem, plan: Plan) -> Run:
    rng = np.random.default_rng(1)
    with (
        tempfile.TemporaryDirectory() as folder,
        streamlsf.open(folder, problem.dim, plan=plan, durability="relaxed") as index,
    ):
        for start in range(0, problem.n, BATCH):
            count = min(BATCH, problem.n - start)
            index.insert(
                np.arange(start, start + count), rng.standard_normal((count, problem.dim), np.float32)
            )
        index.optimize()
        planted = rng.choice(problem.n, QUERIES)
        items = np.array([item.vector for item in index.get(planted) if item is not None])
        noise = rng.standard_normal(items.shape)
        noise = common.unit(noise - (noise * items).sum(1, keepdims=True) * items)
        queries = items * math.cos(problem.angle) + noise * math.sin(problem.angle)
        rounds = []
        for _ in range(ROUNDS):
            began = time.thread_time()  # processor time, which other processes disturb less
            answers = [index.search(query, 1, query_threshold=plan.query_threshold) for query in queries]
            rounds.append(time.thread_time() - began)
    return Run(
        problem,
        plan,
        success=float(np.mean([hits.ids == [id] for hits, id in zip(answers, planted, strict=True)])),
        buckets=float(np.mean([hits.stats.buckets for hits in answers])),
        entries=float(np.mean([hits.stats.entries for hits in answers])),
        microseconds=min(rounds) / QUERIES * 1e6,
    )


def exponent_row(runs: list[Run]) -> list[str]:
    sizes = np.log([run.problem.n for run in runs])
    problem, plan = runs[-1].problem, runs[-1].plan
    return [
        f"{problem.degrees:g}°",
        f"{np.polyfit(sizes, np.log([run.entries for run in runs]), 1)[0]:.2f}",
        f"{np.polyfit(sizes, np.log([run.microseconds for run in runs]), 1)[0]:.2f}",
        f"{theory.exponents(plan, problem.angle, problem.c)[0]:.2f}",
        f"{theory.limiting_rho(problem.angle, problem.c):.2f}",
        f"{problem.c**-2:.2f}",
    ]


def fitted_costs(runs: list[Run]) -> str:
    """Least squares on relative error, to set the planner's constants by."""
    work = np.array([[1, run.plan.m, run.buckets, run.entries] for run in runs])
    times = np.array([run.microseconds * 1000 for run in runs])
    fixed, per_filter, per_bucket, per_entry = np.linalg.lstsq(work / times[:, None], np.ones(len(runs)))[0]
    return (
        f"Fitted cost of a query: {fixed / 1000:.0f} µs, plus {per_filter:.1f} ns a filter, "
        f"{per_bucket:,.0f} ns a bucket and {per_entry:.1f} ns an entry."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 4_000, 16_000, 64_000, 256_000])
    parser.add_argument("--degrees", type=float, nargs="+", default=[20, 45])
    parser.add_argument("--dim", type=int, default=128)
    arguments = parser.parse_args()
    sizes = sorted(set(arguments.sizes))
    if len(sizes) < 2:
        parser.error("an exponent takes at least two sizes")

    runs, exponents = [], []
    for degrees in arguments.degrees:
        chosen = []
        for n in sizes:
            problem = Problem(n, arguments.dim, degrees)
            chosen.append(measure(problem, problem.plan()))
            runs.append(chosen[-1])
            if n in (sizes[0], sizes[-1]):  # the best plan on the other side of the choice
                runs.append(
                    measure(problem, problem.plan((1,) if chosen[-1].plan.eta > 1 else radius.ETAS[1:]))
                )
        exponents.append(exponent_row(chosen))

    print(f"{arguments.dim} dimensions, {QUERIES} queries, recall {RECALL}\n{common.hardware()}\n")
    header = ["γ", "n", "η", "m", "copies", "success", "buckets", "entries", "predicted", "µs", "predicted"]
    print(common.table(header, [run.row() for run in runs]))
    header = ["γ", "exponent of entries", "of time", "ρ_q of the largest plan", "limit of ρ", "1/c²"]
    print(common.table(header, exponents))
    print(fitted_costs(runs))


if __name__ == "__main__":
    main()

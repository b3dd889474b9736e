"""`streamlsf plan`: the trade-off between space and query time."""

from __future__ import annotations

import dataclasses
import json
import math
from dataclasses import dataclass

from streamlsf import theory
from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, UsageError, count_up_to, number_where
from streamlsf.cli.console import print_table, tell
from streamlsf.cli.formats.batch import import_extra
from streamlsf.errors import InvalidInputError
from streamlsf.filters import radius
from streamlsf.filters.plan import Plan
from streamlsf.limits import MAX_DIM

_BUDGETS = (1, 2, 4, 8, 16, 32, 64, 128, 256, 1024)


@dataclass(frozen=True, kw_only=True)
class _Point:
    plan: Plan
    copies: float
    success: float
    probes: float
    entries_uniform: float
    entries_worst: float
    time_uniform: float  # these two as a share of the time that scanning every item takes
    time_worst: float
    rho_q: float | None
    rho_u: float | None


def register(commands: Commands) -> None:
    parser = arguments.add_command(
        commands,
        "plan",
        plan,
        "-n 1e6 --angle 30 -c 2",
        "-n 1e9 --angle 20 -c 3 --plot trade-off.png",
        index=False,
    )
    add = parser.add_argument
    add("-n", "--n", type=count_up_to(10**15), required=True, help="the number of items")
    degrees = number_where(lambda value: 0 < value < 180, "of degrees between 0 and 180")
    add("--angle", type=degrees, required=True, metavar="DEGREES", help="within which a neighbour lies")
    above_one = number_where(lambda value: value > 1, "above 1")
    add("-c", "--c", type=above_one, required=True, help="answers may be this many times as far")
    add("--dim", type=count_up_to(MAX_DIM), default=128, metavar="D", help="default: %(default)s")
    chance = number_where(lambda value: 0 < value < 1, "between 0 and 1")
    add(
        "--recall", type=chance, default=0.9, metavar="R", help="the chance of success (default: %(default)s)"
    )
    add(
        "--max-copies",
        type=number_where(lambda value: value > 0, "above 0"),
        nargs="+",
        default=_BUDGETS,
        metavar="N",
        help="the space budgets to try (default: from 1 to 1,024)",
    )
    add("--json", action="store_true", help="print one line of JSON for each plan")
    add("--plot", metavar="FILE", help="also draw it, as .png, .svg or .pdf (needs the extra `plot`)")


def plan(call: Call) -> None:
    """Show the trade-off between space and query time for Gaussian filters.

    Each line is what Plan.for_radius gives for one budget of copies of each item.
    Entries scanned and query time are estimates, for uniformly random items and for
    the worst case of all items at c times the angle. Time is a share of a full scan.
    Query time grows like n^rho_q, and space like n^(1 + rho_u).
    """
    if call.plot is not None and not call.plot.lower().endswith((".png", ".svg", ".pdf")):
        raise UsageError("--plot takes a name that ends in .png, .svg or .pdf")
    points = _points(call)
    if call.json:
        for point in points:
            print(json.dumps(dataclasses.asdict(point)))
    else:
        print(_title(call))
        heading = (
            "copies eta m t_update t_query success probes entries time worst_entries worst_time rho_q rho_u"
        )
        print_table([heading.split(), *map(_cells, points)])
    if call.plot is not None:
        _plot(call, points)
        tell(f"drew {call.plot}")


def _title(call: Call) -> str:
    return f"n {call.n:,}, dim {call.dim}, {call.angle:g} degrees, c {call.c:g}, recall {call.recall:g}"


def _points(call: Call) -> list[_Point]:
    near = math.radians(call.angle)
    points: list[_Point] = []
    budgets = sorted(call.max_copies)
    for budget in budgets:
        try:
            found = Plan.for_radius(
                call.n, call.dim, angle=near, c=call.c, recall=call.recall, max_copies=budget
            )
        except InvalidInputError:  # too small a budget, unless the largest fails too
            if budget == budgets[-1]:
                raise
        else:
            # Where more space would not help, the planner gives almost the same plan again.
            if not points or theory.expected_copies(found) > 1.05 * points[-1].copies:
                points.append(_point(call, found, near))
    return points


def _point(call: Call, found: Plan, near: float) -> _Point:
    probes = theory.expected_probes(found)
    uniform = radius.entries_among_uniform(
        call.n, call.dim, found.m, found.eta, found.query_threshold, found.update_threshold
    )
    worst = max(uniform, theory.expected_candidates(found, call.n, min(math.pi, call.c * near)))
    scan = radius.query_cost(call.dim, 0, 1, call.n)
    try:
        rho_q, rho_u = theory.exponents(found, near, call.c)
    except InvalidInputError:  # a plan that amounts to a scan has none
        rho_q = rho_u = math.nan
    return _Point(
        plan=found,
        copies=theory.expected_copies(found),
        success=theory.success_probability(found, near),
        probes=probes,
        entries_uniform=uniform,
        entries_worst=worst,
        time_uniform=radius.query_cost(call.dim, found.m, probes, uniform) / scan,
        time_worst=radius.query_cost(call.dim, found.m, probes, worst) / scan,
        rho_q=rho_q if math.isfinite(rho_q) else None,
        rho_u=rho_u if math.isfinite(rho_u) else None,
    )


def _cells(point: _Point) -> list[str]:
    return [
        f"{point.copies:,.1f}",
        str(point.plan.eta),
        f"{point.plan.m:,}",
        f"{point.plan.update_threshold:.3f}",
        f"{point.plan.query_threshold:.3f}",
        f"{point.success:.3f}",
        f"{point.probes:,.1f}",
        f"{point.entries_uniform:,.0f}",
        f"{100 * point.time_uniform:.3g}%",
        f"{point.entries_worst:,.0f}",
        f"{100 * point.time_worst:.3g}%",
        *("-" if rho is None else f"{rho:.3f}" for rho in (point.rho_q, point.rho_u)),
    ]


def _plot(call: Call, points: list[_Point]) -> None:
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
        figsize=(7.5, 4.5), layout="constrained"
    )
    axes = figure.subplots()
    copies = [point.copies for point in points]
    axes.loglog(
        copies, [point.time_worst for point in points], "s-", label="worst case: all items at c × angle"
    )
    axes.loglog(copies, [point.time_uniform for point in points], "o-", label="uniformly random items")
    for point in points:
        place = (point.copies, point.time_uniform)
        axes.annotate(f"η={point.plan.eta}", place, xytext=(3, 6), textcoords="offset points", fontsize=8)
    axes.set(xlabel="copies of each item", ylabel="estimated query time / full scan", title=_title(call))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(call.plot, dpi=150)

"""The paper's three nonconvex problems."""

from copy import deepcopy
from typing import Any

import numpy as np

from cmo_engine import Result, Trajectory, solve
from experiments import data
from experiments.bench import Bench, Row

_SOLVED_GRID = [3, 2, 4, 2, 3, 1, 4, 1, 1, 3, 4, 2]  # the open cells, row by row
_FEASIBLE = 1e-7  # as in the paper


def _run(request: dict[str, Any]) -> tuple[Result, Trajectory]:
    """In a form that can leave its process."""
    result = solve(request)
    return Result.model_validate(result.model_dump()), result.trajectory()


def _median(runs: list[tuple[Result, Trajectory]], field: str) -> float:
    return float(np.median([getattr(result, field) for result, _ in runs]))


def is_shidoku_solved(result: Result) -> bool:
    return np.allclose(np.array(list(result.variables.values()), float), _SOLVED_GRID, atol=1e-2)


def shidoku(bench: Bench) -> list[Row]:
    seeds = range(bench.size(20, 2))
    flows = bench.map("Shidoku, PI", _run, [(data.shidoku(seed, integrator={"t_end": 100}),) for seed in seeds])
    autos = bench.map("Shidoku, auto", _run, [(data.shidoku(seed, method="auto"),) for seed in seeds])
    figure, (cells, violations) = bench.figure(2)
    cells.plot(flows[0][1].t, np.array(list(flows[0][1].variables.values())).T, linewidth=1)
    cells.set(xlabel="t", ylabel="the open cells, first start")
    for _, run in flows:
        violations.semilogy(run.t, run.feasibility, linewidth=0.6)
    violations.set(xlabel="t", ylabel="violation, each start")
    bench.save(figure, "shidoku")
    solved = [f"{sum(is_shidoku_solved(result) for result, _ in runs)} of {len(seeds)}" for runs in (flows, autos)]
    slowest = max(result.seconds for result, _ in flows)
    return [
        ("Solved by PI by t = 100", "20 of 20", solved[0]),
        ("Median steps", "151,700 (ode45)", f"{_median(flows, 'steps'):,.0f} (LSODA)"),
        ("Seconds a start: median, most", "not given", f"{_median(flows, 'seconds'):.2f}, {slowest:.2f}"),
        ("Solved by `auto`, and median seconds", "IPM and SQP: none", f"{solved[1]}, {_median(autos, 'seconds'):.2f}"),
    ]


def identification(bench: Bench) -> list[Row]:
    requests = []
    for seed in range(bench.size(10, 1)):
        random = np.random.default_rng(seed)
        request = data.example(
            "identification", integrator={"name": "euler", "step": 0.01, "t_end": 20}, stop={"tolerance": 0}
        )
        request["problem"]["parameters"] = data.identification_data(random)
        for variable in request["problem"]["variables"].values():
            variable["start"] = random.normal(size=variable["shape"])
        requests.append(request)
    flows = bench.map("identification, FL", _run, [(request,) for request in requests])
    autos = bench.map("identification, auto", _run, [({"problem": request["problem"]},) for request in requests])
    for request in (guided := deepcopy(requests)):
        request["problem"]["variables"]["theta"]["start"][4] = 1
    from_one = bench.map("identification, FL from θ5 = 1", _run, [(request,) for request in guided])
    figure, (errors, violations) = bench.figure(2)
    for _, run in flows:
        errors.semilogy(
            run.step, np.linalg.norm(np.array(run.variables["theta"], float) - data.TRUE_THETA, axis=1), linewidth=1
        )
        violations.semilogy(run.step, run.feasibility, linewidth=1)
    errors.set(xlabel="Euler step", ylabel="error of θ", ylim=(1e-3, 1e2))
    violations.set(xlabel="Euler step", ylabel="violation", ylim=(1e-10, 1e3))
    bench.save(figure, "identification")
    rows = []
    for label, runs, paper in (
        ("FL", flows, ("0.0163", "9.8")),
        ("FL from θ5 = 1", from_one, ("", "")),
        ("`auto`", autos, ("0.0175 (IPM)", "64.4 (IPM)")),
    ):
        final = np.array(
            [np.linalg.norm(np.array(result.variables["theta"], float) - data.TRUE_THETA) for result, _ in runs]
        )
        near = final[final < 0.1]
        found = f"{np.median(near):.3f} in {len(near)} of {len(runs)} runs" if len(near) else "none near"
        rows.append((f"{label}: median error of θ, where it is below 0.1", paper[0], found))
        rows.append((f"{label}: median seconds", paper[1], f"{_median(runs, 'seconds'):.2g}"))
    return rows


def separation(bench: Bench) -> list[Row]:
    seeds, newton = range(bench.size(50, 1)), {"name": "fl", "kp": 10, "inequalities": "slack", "metric": "newton"}
    flow: dict[str, Any] = {"trajectory": {"max_points": 2}}
    if bench.is_quick:
        flow["stop"] = {"max_steps": 300}
    variants = {
        "FL from [0, 50]": [data.separation(seed, False, **flow) for seed in seeds],
        "FL from [0, 50], with random slacks": [data.separation_with_random_slacks(seed, **flow) for seed in seeds],
        "FL from inside the bounds": [data.separation(seed, True, **flow) for seed in seeds],
        "Newton's metric from [0, 50]": [data.separation(seed, False, method=newton, **flow) for seed in seeds[:10]],
        "`auto` from [0, 50]": [
            data.separation(seed, False, method="auto", integrator=None, stop=None) for seed in seeds
        ],
    }
    figure, [panel] = bench.figure()
    rows = []
    for label, requests in variants.items():
        paper = ("",) * 3 if rows else ("50 of 50", "2.332, 2.0333", "7.2")
        runs = bench.map(f"separation, {label}", _run, [(request,) for request in requests])
        feasible = [
            run
            for run in runs
            if run[0].residuals.feasibility is not None and run[0].residuals.feasibility <= _FEASIBLE
        ]
        objectives = np.array([result.objective for result, _ in feasible], float)
        panel.hist(objectives, np.linspace(1.5, 3.5, 41), alpha=0.6, label=label.replace("`", ""))
        rows.append((f"{label}: feasible to 1e-7", paper[0], f"{len(feasible)} of {len(runs)}"))
        if len(feasible) < len(runs):
            unstable = sum("unstable" in run[0].message for run in runs if run not in feasible)
            rows.append((f"{label}: the others, whose step was unstable", "", f"{unstable}"))
        if feasible:
            rows.append(
                (f"{label}: mean and best objective", paper[1], f"{objectives.mean():.3f}, {objectives.min():.6f}")
            )
            rows.append((f"{label}: median seconds", paper[2], f"{_median(feasible, 'seconds'):.2g}"))
    panel.set(xlabel="objective of the feasible runs", ylabel="runs")
    bench.save(figure, "separation")
    return rows

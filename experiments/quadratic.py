"""The paper's four quadratic programs."""

import numpy as np

from cmo_engine import solve
from experiments.bench import Bench, Row
from experiments.data import convex_qp_data, example

METHODS = ("pdgd", "pi", "fl")
_INEXACT_SOLUTION = np.array([-1, 0.125, -0.6875])
_PERTURBED = {"static FL, inexact": 0, "FL with integral, inexact": 1}


def euler_steps(m: int, seed: int) -> list[int]:
    """For each method, with the paper's gains and 0.9 of the largest stable step, the steps to residuals of 1e-6."""
    request, steps = example("convex_qp", trajectory={"max_points": 2}), []
    request["problem"]["parameters"] = convex_qp_data(np.random.default_rng([m, seed]), m)
    for name in METHODS:
        probe = solve(
            request | {"method": name, "integrator": {"name": "euler", "step": 1e-9}, "stop": {"max_steps": 1}}
        )
        assert probe.analysis
        step = 0.9 * min(-2 * real / (real**2 + imaginary**2) for real, imaginary in probe.analysis.poles)
        settings = {"integrator": {"name": "euler", "step": step}, "stop": {"tolerance": 1e-6}, "analysis": False}
        result = solve(request | settings | {"method": probe.method})
        assert result.outcome == "optimal", result.message
        steps.append(result.steps)
    return steps


def convex_qp(bench: Bench) -> list[Row]:
    sizes, runs = range(2, 27, bench.size(1, 12)), bench.size(400, 2)
    steps = bench.map("convex QP", euler_steps, [(m, seed) for m in sizes for seed in range(runs)])
    means = np.reshape(steps, (len(sizes), runs, len(METHODS))).mean(axis=1)
    figure, [panel] = bench.figure()
    panel.semilogy(sizes, means, marker=".", label=[name.upper() for name in METHODS])
    panel.set(xlabel="constraints m", ylabel="mean Euler steps")
    bench.save(figure, "convex_qp")
    ordered = int((np.diff(means) < 0).all(axis=1).sum())
    return [
        (f"Sizes m at which FL < PI < PDGD, mean of {runs} runs", "all", f"{ordered} of {len(sizes)}"),
        *(
            (
                f"Mean steps at m = {m}: PDGD, PI, FL",
                "a plot",
                ", ".join(f"{mean:.0f}" for mean in means[sizes.index(m)]),
            )
            for m in (2, 14, 26)
        ),
    ]


def _poles(name: str, kp: float, ki: float) -> np.ndarray:
    analysis = solve(example(name, method={"name": "pi", "kp": kp, "ki": ki}, stop={"max_steps": 1})).analysis
    assert analysis
    return np.array([complex(*pole) for pole in analysis.poles])


def scalar_poles(bench: Bench) -> list[Row]:
    figure, [panel] = bench.figure()
    gains, worst, rates = np.linspace(0.05, 8, bench.size(60, 8)), 0.0, {}
    for kp in (0, 1, 2, 4):
        poles = np.array([_poles("scalar_poles", kp, ki) for ki in gains])
        formula = (-(kp + 1) + np.outer(np.sqrt((kp + 1) ** 2 - 4 * gains + 0j), [1, -1])) / 2
        worst, rates[kp] = max(worst, np.abs(poles - formula).max()), -poles[:, 0].real
        panel.plot(gains, rates[kp], label=f"kp = {kp}" + " (PDGD)" * (not kp))
    panel.set(xlabel="ki", ylabel="rate of the slower pole, w = 1")
    bench.save(figure, "scalar_poles")
    return [
        ("Largest distance of a pole from the formula", "0", f"{worst:.0e}"),
        ("Best rate over ki, for PDGD and for kp = 4", "0.5, 2.5", f"{rates[0].max():.3g}, {rates[4].max():.3g}"),
    ]


def indefinite_qp(bench: Bench) -> list[Row]:
    figure, [panel] = bench.figure()
    endings = {}
    for kp in (0, 0.2, 0.3, 0.5, 1):
        result = solve(example("indefinite_qp", method={"name": "pi", "kp": kp, "ki": 1}))
        run, endings[kp] = result.trajectory(), result.stop_reason
        panel.semilogy(run.t, np.hypot(run.variables["x1"], run.variables["x2"]), label=f"kp = {kp}")
    panel.set(xlabel="t", ylabel="distance from the minimum", xlim=(0, 30), ylim=(1e-7, 1e6))
    bench.save(figure, "indefinite_qp")
    low, high = 0.0, 1.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if _poles("indefinite_qp", middle, 1)[0].real < 0 else (middle, high)
    return [
        ("PDGD", "diverges", endings[0]),
        ("PI with kp = 0.2, and 0.3", "diverges, converges", f"{endings[0.2]}, {endings[0.3]}"),
        ("Least stable kp", "1/4", f"{high:.5f}"),
    ]


def inexact_errors(seed: int, times: np.ndarray) -> dict[str, np.ndarray]:
    """By controller: the distance from the solution, and the violation, at these times."""
    perturbation = {"size": 0.25, "seed": seed}
    methods = {
        label: {"name": "fl", "kp": 4, "ki": ki, "perturbation": perturbation} for label, ki in _PERTURBED.items()
    }
    methods |= {"exact FL": {"name": "fl", "kp": 4}, "PI": {"name": "pi", "kp": 4, "ki": 1}}
    request = example("inexact_inverse", integrator={"t_end": times[-1]}, stop={"tolerance": 0})
    request["problem"]["variables"]["x"]["start"] = np.random.default_rng([seed, 1]).normal(size=3)
    errors = {}
    for label, method in methods.items():
        run = solve(request | {"method": method}).trajectory()
        columns = np.linalg.norm(np.array(run.variables["x"]) - _INEXACT_SOLUTION, axis=1), np.array(run.feasibility)
        errors[label] = np.exp([np.interp(times, np.array(run.t), np.log(column + 1e-16)) for column in columns])
    return errors


def inexact_inverse(bench: Bench) -> list[Row]:
    times = np.linspace(0, 30, 151)
    draws = bench.map("inexact inverse", inexact_errors, [(seed, times) for seed in range(bench.size(40, 4))])
    medians = {label: np.median([draw[label] for draw in draws], axis=0) for label in draws[0]}
    figure, panels = bench.figure(2)
    for place, (panel, title) in enumerate(zip(panels, ("distance from the solution", "violation"), strict=True)):
        for label, columns in medians.items():
            panel.semilogy(times, columns[place], label=label)
        panel.set(xlabel="t", ylabel=f"median {title}", ylim=(1e-9, 30))
    bench.save(figure, "inexact_inverse")
    claims = ("a wrong point", "recovers, faster than PI", "converges", "converges")
    return [
        (f"Median error at t = 30 over {len(draws)} draws: {label}", claim, f"{columns[0, -1]:.2g}")
        for (label, columns), claim in zip(medians.items(), claims, strict=True)
    ]

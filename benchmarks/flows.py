"""The paper's two heavy runs of FL-CMO, against a plain dense NumPy loop with derivatives written by hand."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from scipy.linalg import cho_factor, cho_solve

from benchmarks.report import print_header, print_machine, print_row, timed
from cmo_engine import solve
from cmo_engine.spec.numbers import flatten
from experiments import data

Functions = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]  # x → ∇f, h, J


def dense_loop(functions: Functions, x: np.ndarray, request: dict[str, Any]) -> np.ndarray:
    kp, step = request["method"]["kp"], request["integrator"]["step"]
    for _ in range(round(request["integrator"]["t_end"] / step)):
        gradient, outputs, jacobian = functions(x)
        factor = cho_factor(jacobian @ jacobian.T, check_finite=False)
        multipliers = cho_solve(factor, kp * outputs - jacobian @ gradient, check_finite=False)
        x = x - step * (gradient + jacobian.T @ multipliers)
    return x


def identification(problem: dict[str, Any]) -> tuple[Functions, np.ndarray]:
    u, seen = (np.array(problem["parameters"][name]) for name in ("u", "seen"))
    k = np.arange(2, len(u))

    def functions(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        theta, y = x[:5], x[5:]
        terms = np.column_stack([np.exp(-(y[k - 1] ** 2)), u[k - 1] ** 2, u[k - 2] * y[k - 1], u[k - 2] ** theta[4]])
        jacobian = np.zeros((len(k), len(x)))
        jacobian[:, :4], jacobian[:, 4] = -terms, -theta[3] * terms[:, 3] * np.log(u[k - 2])
        jacobian[k - 2, k + 5] = 1
        jacobian[k - 2, k + 4] = 2 * theta[0] * y[k - 1] * terms[:, 0] - theta[2] * u[k - 2]
        return np.concatenate([np.zeros(5), 2 * (y - seen)]), y[k] - terms @ theta[:4], jacobian

    return functions, np.concatenate([problem["variables"]["theta"]["start"], np.zeros(len(u))])


def separation(problem: dict[str, Any]) -> tuple[Functions, np.ndarray]:
    """Every function is quadratic, so each is a list of coefficients times two entries of (x, slacks, 1)."""
    variables = problem["variables"]
    bounds = [
        (name, sign, entry[key])
        for name, entry in variables.items()
        for key, sign in (("lower", -1), ("upper", 1))
        if key in entry
    ]
    texts = [
        " + ".join(problem["definitions"].values()),
        *("({}) - ({})".format(*text.split("=")) for text in problem["constraints"]),
    ]
    texts += [f"{sign}*({name} - {end}) + z{place}**2" for place, (name, sign, end) in enumerate(bounds)]
    names = [*variables, *(f"z{place}" for place in range(len(bounds)))]
    size, terms = len(names), []
    for row, text in enumerate(texts):
        for term, coefficient in sympy.expand(sympy.sympify(text)).as_coefficients_dict().items():  # our own text
            places = [
                names.index(str(base))
                for base, power in term.as_powers_dict().items()
                if base != 1
                for _ in range(power)
            ]
            terms.append((row, *[*places, size, size][:2], float(coefficient)))
    rows, lefts, rights, coefficients = map(np.array, zip(*terms, strict=True))
    places_in_jacobian = np.concatenate([rows * (size + 1) + lefts, rows * (size + 1) + rights])

    def functions(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = np.append(x, 1.0)
        slopes = np.concatenate([coefficients * x[rights], coefficients * x[lefts]])
        table = np.bincount(places_in_jacobian, slopes, len(texts) * (size + 1)).reshape(-1, size + 1)
        return table[0, :-1], np.bincount(rows, coefficients * x[lefts] * x[rights])[1:], table[1:, :-1]

    slacks = [np.sqrt(sign * (end - variables[name]["start"])) for name, sign, end in bounds]
    return functions, np.array([*(entry["start"] for entry in variables.values()), *slacks])


def main() -> None:
    print_machine()
    print_header("Run", "Euler steps", "cmo, s", "dense loop, s", "times faster", "difference in x after 20 steps")
    euler = {"name": "euler", "step": 0.01, "t_end": 20}
    for build, request in (
        (identification, data.example("identification", integrator=euler, stop={"tolerance": 0})),
        (separation, data.separation(0, inside=True)),
    ):
        functions, start = build(request["problem"])
        ours, result = timed(lambda: solve(request), 3)  # noqa: B023
        theirs, _ = timed(lambda: dense_loop(functions, start, request), 3)  # noqa: B023
        # Euler's steps on the separation problem magnify rounding, so the two paths are compared early on.
        short = request | {"integrator": request["integrator"] | {"t_end": 20 * request["integrator"]["step"]}}
        found, x = np.array(list(flatten(list(solve(short).variables.values())))), dense_loop(functions, start, short)
        print_row(
            build.__name__, result.steps, ours, theirs, theirs / ours, float(np.abs(found - x[: len(found)]).max())
        )


if __name__ == "__main__":
    main()

"""Seeded random problems: curve fits from poor starts, and small problems made of random functions."""

from collections.abc import Iterator

import numpy as np

from benchmarks.families import Problem

# Each curve with its typical a, b and c, for readings of about 1 over times from 0 to 1.
_CURVES = {
    "a*exp(-b*t) + c": (lambda t, a, b, c: a * np.exp(-b * t) + c, (-0.5, 6, 1)),
    "a*exp(-t/b) + c": (lambda t, a, b, c: a * np.exp(-t / b) + c, (1, 0.2, 0.5)),
    "a*exp(-(t - b)**2/(2*c**2))": (lambda t, a, b, c: a * np.exp(-((t - b) ** 2) / (2 * c * c)), (1, 0.5, 0.15)),
    "a/(1 + exp(-b*(t - c)))": (lambda t, a, b, c: a / (1 + np.exp(-b * (t - c))), (1, 10, 0.5)),
    "a*t**b/(c**b + t**b)": (lambda t, a, b, c: a * t**b / (c**b + t**b), (1, 1.5, 0.3)),
    "a*exp(-b*exp(-c*t))": (lambda t, a, b, c: a * np.exp(-b * np.exp(-c * t)), (1, 5, 5)),
}
_LOSSES = ("sum(({})**2)", "sum(({})**2)", "sum(({})**2)", "norm({})")
_FORMS = (
    *("{} + {}", "{} + {}", "{} - {}", "{}*{}", "{}*{}", "{}**2", "{}**2", "{}**3", "-{}", "exp({})", "sin({})"),
    *("tanh({})", "sqrt({})", "log({})", "1/{}", "{}**1.5", "Abs({})", "Max({}, {})", "Min({}, {})", "hypot({}, {})"),
)


def fits(count: int) -> Iterator[tuple[str, Problem]]:
    """From all ones, or one time in five from decades away."""
    for seed in range(count):
        random, (text, (curve, typical)) = np.random.default_rng(seed), list(_CURVES.items())[seed % len(_CURVES)]
        span, height = 10 ** random.uniform([-0.5, -2], [3, 4])
        t = np.sort(random.uniform(0, 1, 12)) * np.append(random.choice([0, 0.05, 1]), np.ones(11))
        y = curve(t, *(typical * random.uniform(0.6, 1.4, 3)))
        data = {"t": span * t, "y": height * (y + 0.01 * np.ptp(y) * random.normal(size=12))}
        starts = np.ones(3) if seed % 5 else 10 ** random.uniform(-3, 8, 3)
        variables = {name: {"start": start} for name, start in zip("abc", starts.tolist(), strict=True)}
        loss = random.choice(_LOSSES).format(f"{text} - y")
        yield f"fit {seed}", {"parameters": data, "variables": variables, "minimize": loss}


def _function(random: np.random.Generator, depth: int) -> str:
    if depth:
        form = random.choice(_FORMS)
        return "(" + form.format(*(_function(random, random.integers(depth)) for _ in range(form.count("{}")))) + ")"
    is_plain = random.random() < 0.4
    return (
        f"x{random.integers(3)}"
        if is_plain
        else "({:.1f}*x0 + {:.1f}*x1 + {:.1f}*x2 + {:.1f})".format(*random.normal(size=4))
    )


def functions(count: int) -> Iterator[tuple[str, Problem]]:
    """With kinks, poles and domains; half of them within bounds. Many have no solution."""
    for seed in range(count):
        random = np.random.default_rng(seed)
        bounds = {"lower": -2, "upper": 2} if seed % 2 else {}
        variables = {f"x{k}": {"start": float(random.choice([0, 1, 0.7, -0.3])), **bounds} for k in range(3)}
        rows = [f"{_function(random, 3)} {random.choice(['<=', '='])} 1" for _ in range(random.integers(3))]
        objective = _function(random, 4) + " + (x0**2 + x1**2 + x2**2)/10" * (random.random() < 0.5)
        yield f"function {seed}", {"variables": variables, "minimize": objective, "constraints": rows}

"""`cmo STUB -AMPL [key=value ...]`, which is how AMPL and Pyomo call a solver."""

import os
import shlex
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cmo_engine.spec.faults import quoted
from service.ampl.solution import solution_text
from service.cli.inputs import InputError, read_model
from service.cli.solving import solved

_PLACES = {
    **{key: ("stop", key) for key in ("time_limit", "tolerance", "max_steps", "gap")},
    "method": ("method", "name"),
    "starts": ("multistart", "starts"),
    "seed": ("multistart", "seed"),
}
_OTHERS = ("url", "name", "solver", "wantsol")  # clients send the last two unasked


def solve_stub(options: Namespace) -> int:
    stub = Path(options.file.removesuffix(".nl"))
    model, given = read_model(f"{stub}.nl"), _options(options.settings)
    request: dict[str, Any] = model.request | ({"name": given["name"]} if "name" in given else {})
    for key, (part, field) in _PLACES.items():
        if key in given:
            request.setdefault(part, {})[field] = given[key]
    result, _ = solved(request, given.get("url"), None, with_trajectory=False)
    text = solution_text(model, result, f"cmo {version('cmo')}")
    try:
        Path(f"{stub}.sol").write_text(text, "ascii", "backslashreplace")
    except OSError as error:
        raise InputError(f"Cannot write {stub}.sol: {error.strerror}.") from None
    print(text.partition("\n\n")[0])
    return 0


def _options(arguments: list[str]) -> dict[str, str]:
    """From the variable cmo_options, and then from the command line."""
    try:
        words = [*shlex.split(os.environ.get("cmo_options", "")), *arguments]  # noqa: SIM112 - AMPL names it
    except ValueError:
        raise InputError("cmo_options has a quote that is not closed.") from None
    given = {}
    for key, _, value in (word.partition("=") for word in words):
        if key not in (*_PLACES, *_OTHERS) or not value:
            raise InputError(
                f"Unknown option {quoted(key)}. Write key=value, with one of {', '.join([*_PLACES, *_OTHERS[:2]])}."
            )
        given[key] = value.strip("\"'")
    return given

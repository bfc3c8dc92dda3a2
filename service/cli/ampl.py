"""`cmo STUB -AMPL [key=value ...]`, which is how AMPL and Pyomo call a solver."""

import os
import re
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
# As ASL reads them: a key, then = or a space, then a value. A quote only counts at a value's start.
_OPTION = re.compile(r"""\s*([^\s=]+)\s*=?\s*(?:"(.*?)"(?!\S)|'(.*?)'(?!\S)|(\S*))""")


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
    pairs = _OPTION.findall(os.environ.get("cmo_options", ""))  # noqa: SIM112 - AMPL names it
    # An argument with = is a whole option, whatever spaces it holds. Others come as a key and then a value.
    whole = [word.split("=", 1) for word in arguments if _is_whole(word)]
    pairs += _OPTION.findall(" ".join(word for word in arguments if not _is_whole(word)))
    pairs += [(key, re.sub(r"""^(["'])(.*)\1$""", r"\2", value)) for key, value in whole]
    given = {}
    for key, *values in pairs:
        if key not in (*_PLACES, *_OTHERS) or not any(values):
            raise InputError(
                f"Unknown option {quoted(key)}. Write key=value, with one of {', '.join([*_PLACES, *_OTHERS[:2]])}."
            )
        given[key] = "".join(values)
    return given


def _is_whole(argument: str) -> bool:
    return re.match(r"\w+=.", argument) is not None

"""The request that `cmo solve` is given: a file, flags and data, put together."""

import json
import re
import sys
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from cmo_engine.spec.body import decode, read_json
from cmo_engine.spec.faults import printable, quoted
from worker.settings import WorkerSettings

if TYPE_CHECKING:
    from service.ampl.model import Translation


class InputError(Exception):
    """The message names the cause and the fix."""


def _read(name: str, most: int = -1) -> bytes:
    try:
        with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None


def read_model(name: str) -> "Translation":
    """An .nl file, with the names in the .col and .row files beside it."""
    from service.ampl.model import LARGEST_FILE, translated  # these load the solver, which a client does not need
    from service.ampl.stream import NlError

    def lines(suffix: str) -> list[str]:
        path = Path(name).with_suffix(suffix)
        return (
            [line.strip() for line in _read(str(path), LARGEST_FILE).decode("utf-8-sig", "replace").splitlines()]
            if path.is_file()
            else []
        )

    try:
        return translated(
            _read(name, LARGEST_FILE + 1), WorkerSettings.from_environment().limits, lines(".col"), lines(".row")
        )
    except NlError as error:
        raise InputError(f"{name}: {error}") from None


def request_from(options: Namespace) -> tuple[Any, dict[str, list[float]]]:
    """With the columns of numbers that came from the data."""
    if not (options.file or options.minimize or options.maximize or options.subject_to):
        raise InputError('Give a FILE, or a problem such as --minimize "x^2 + y^2" --subject-to "x + y = 1".')
    request = _document(options.file) if options.file else {"problem": {}}
    problem = request.get("problem") if isinstance(request, dict) else None
    if not isinstance(problem, dict):
        return request, {}  # the engine says what is wrong with it
    if objective := {key: text for key in ("minimize", "maximize") if (text := getattr(options, key)) is not None}:
        problem = request["problem"] = {
            k: v for k, v in problem.items() if k not in ("minimize", "maximize")
        } | objective
    if options.subject_to and isinstance(problem.setdefault("constraints", []), list):
        problem["constraints"] += options.subject_to
    method = request.get("method")
    if options.method and not (isinstance(method, dict) and method.get("name") == options.method):
        request["method"] = {"name": options.method}
        if options.method == "auto":
            request.pop("integrator", None)
    _add_explanations(request, options)
    has_data = options.data and isinstance(problem.setdefault("parameters", {}), dict)
    return request, _add_data(request, options) if has_data else {}


def _add_explanations(request: dict[str, Any], options: Namespace) -> None:
    keys = "statistics", "name", "deadline", "search", "solutions"
    request |= {key: value for key in keys if (value := getattr(options, key)) is not None}
    if options.time_limit is not None and isinstance(request.setdefault("stop", {}), dict):
        request["stop"]["time_limit"] = options.time_limit
    if options.sensitivity and isinstance(request.setdefault("sensitivities", []), list):
        request["sensitivities"] += options.sensitivity
    if options.output and isinstance(request.setdefault("outputs", {}), dict):
        for given in options.output:
            match = re.fullmatch(r"\s*([^\W\d][\w ]*?)\s*=(?!=)(.*)", given, re.DOTALL)
            request["outputs"][match[1] if match else given] = match[2] if match else given


def _add_data(request: dict[str, Any], options: Namespace) -> dict[str, list[float]]:
    from cmo_engine.tables.cells import DataError  # NumPy is slow to load
    from cmo_engine.tables.reading import Options, add_data

    try:
        files = [(name, _read(name)) for name in options.data]
        reading = add_data(request, files, Options(options.sheet, options.decimal, options.encoding))
    except DataError as error:
        raise InputError(str(error)) from None
    if options.command == "convert" or options.json:  # else the result's warnings show the notes
        for note in reading.tables * (options.command == "convert") + reading.notes:
            print(f"cmo: {printable(note)}", file=sys.stderr)
    return reading.columns


class _Loader(yaml.BaseLoader):
    """Every scalar stays text, which the request reads as a number where it needs one: `y` and `no` are names here."""

    def construct_scalar(self, node: Any) -> Any:
        if node.style is None and node.value in ("", "~", "null"):
            return None
        if node.style is None and node.value.lower() in (".inf", "+.inf", "-.inf"):
            return node.value.replace(".", "")
        return super().construct_scalar(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {quoted(key.value)} is repeated", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        mapping = super().construct_mapping(node, deep)
        merged = mapping.get("<<")
        if isinstance(merged, dict | list):  # a merge key; the mapping's own keys win, and then the earlier ones
            parts = [merged] if isinstance(merged, dict) else merged
            if all(isinstance(part, dict) for part in parts):
                del mapping["<<"]
                return {key: value for part in (*reversed(parts), mapping) for key, value in part.items()}
        return mapping


def _document(name: str) -> Any:
    if (suffix := Path(name).suffix.lower()) == ".nl":
        return read_model(name).request
    text = decode(_read(name))
    if suffix == ".json" or (suffix not in (".yaml", ".yml") and text.lstrip()[:1] in ("{", "")):
        return read_json(text)
    try:
        value = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise InputError(f"{name} is not valid YAML{place}: {error.problem}.") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{name} is not valid YAML: {error}") from None
    return value if isinstance(value, dict) else json.dumps(value)

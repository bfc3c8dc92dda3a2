"""The request that `cmo solve` is given: a file, flags and data, put together."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import yaml

from cmo_engine.spec.body import decode, read_json
from cmo_engine.spec.faults import quoted
from service.cli.spreadsheet import DataError, read_columns


class InputError(Exception):
    """The message names the cause and the fix."""


def _read(name: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None


def request_from(options: Namespace) -> Any:
    if not (options.file or options.minimize or options.maximize or options.subject_to):
        raise InputError('Give a FILE, or a problem such as --minimize "x^2 + y^2" --subject-to "x + y = 1".')
    request = _document(options.file) if options.file else {"problem": {}}
    problem = request.get("problem") if isinstance(request, dict) else None
    if not isinstance(problem, dict):
        return request  # the engine says what is wrong with it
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
    if options.data and isinstance(problem.setdefault("parameters", {}), dict):
        _add_data(problem, options)
    return request


def _add_data(problem: dict[str, Any], options: Namespace) -> None:
    try:
        table = read_columns(_read(options.data), options.decimal, options.encoding)
    except DataError as error:
        raise InputError(f"{options.data}: {error}") from None
    for note in table.notes:
        print(f"cmo: {options.data}: {note}", file=sys.stderr)
    problem["parameters"] |= table.columns
    if "rows" not in table.columns and "rows" not in (problem.get("variables") or ()):
        problem["parameters"]["rows"] = len(next(iter(table.columns.values())))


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
    text = decode(_read(name))
    suffix = Path(name).suffix.lower()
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

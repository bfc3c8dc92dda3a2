"""Controlled multipliers optimization (arXiv:2403.12738) as a library.

The names in `__all__` are the public interface. All submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cmo_engine.spec.faults import Fault, RequestError
from cmo_engine.spec.limits import Limits
from cmo_engine.spec.request import Request
from cmo_engine.spec.result import Progress, Result, Trajectory, Validation

if TYPE_CHECKING:
    from cmo_engine.running.solving import solve
    from cmo_engine.running.validation import validate
    from cmo_engine.tables.reading import with_data

__all__ = [
    "Fault",
    "Limits",
    "Progress",
    "Request",
    "RequestError",
    "Result",
    "Trajectory",
    "Validation",
    "solve",
    "validate",
    "with_data",
]

# Loaded on first use, so that a program that only needs the models does not wait for SciPy.
_HOMES = {
    "solve": "cmo_engine.running.solving",
    "validate": "cmo_engine.running.validation",
    "with_data": "cmo_engine.tables.reading",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

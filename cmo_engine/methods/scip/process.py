"""SCIP's process. As a script, it starts quickly. Orders and reports are lines of JSON on a socket."""

import json
import os
import resource
import socket
import sys
import tempfile
from contextlib import suppress
from threading import Thread
from time import monotonic
from typing import Any

from pyscipopt import SCIP_EVENTTYPE, SCIP_HEURTIMING, SCIP_RESULT, Eventhdlr, Heur, Model  # type: ignore[attr-defined]

_INTERVAL = 0.05  # seconds between reports of the bound
_EVENTS = SCIP_EVENTTYPE.BESTSOLFOUND | SCIP_EVENTTYPE.NODESOLVED | SCIP_EVENTTYPE.DUALBOUNDIMPROVED


class _Reporter(Eventhdlr):
    def __init__(self, connection: socket.socket, variables: dict[str, Any]) -> None:
        self._connection, self._variables, self._next = connection, variables, 0.0

    def eventinit(self) -> None:
        self.model.catchEvent(_EVENTS, self)

    def eventexec(self, event: Any) -> None:
        if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            self.report_point()
        elif monotonic() >= self._next:
            self.report(bound=self.model.getDualbound())
            self._next = monotonic() + _INTERVAL

    def report_point(self) -> None:
        best = self.model.getBestSol()
        self.report(point={name: self.model.getSolVal(best, each) for name, each in self._variables.items()})

    def report(self, **fields: Any) -> None:
        self._connection.sendall(json.dumps(fields | {"nodes": self.model.getNTotalNodes()}).encode() + b"\n")


class _Messenger(Heur):
    """It hands in the points that the parent has found."""

    def __init__(self, variables: dict[str, Any], first: dict[str, float] | None) -> None:
        self._variables, self.points = variables, [first] if first else []

    def heurexec(self, heurtiming: Any, nodeinfeasible: bool) -> dict[str, Any]:
        if not self.points:
            return {"result": SCIP_RESULT.DIDNOTRUN}
        solution = self.model.createOrigSol(self)
        for name, value in self.points.pop().items():
            self.model.setSolVal(solution, self._variables[name], value)
        is_taken = self.model.trySol(solution, printreason=False)
        return {"result": SCIP_RESULT.FOUNDSOL if is_taken else SCIP_RESULT.DIDNOTFIND}


def main() -> None:
    connection = socket.socket(fileno=int(sys.argv[1]))
    orders = map(json.loads, connection.makefile("rb"))
    order, model = next(orders), Model()
    model.hideOutput()
    with tempfile.NamedTemporaryFile("w", suffix=".cip") as file:
        file.write(order["problem"])
        file.flush()
        model.readProblem(file.name)
    model.setParams(order["settings"])
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        model.setParam("limits/memory", cap / 2**22)  # a quarter: the rest is its LP solver's, and the parent's
    variables = {each.name: each for each in model.getVars()}
    model.includeEventhdlr(reporter := _Reporter(connection, variables), "reporter", "")
    timing = SCIP_HEURTIMING.BEFOREPRESOL | SCIP_HEURTIMING.BEFORENODE | SCIP_HEURTIMING.DURINGLPLOOP
    model.includeHeur(messenger := _Messenger(variables, order["point"]), "cmo", "", "c", 10**6, timingmask=timing)

    def listen() -> None:
        with suppress(OSError, ValueError):
            for each in orders:
                messenger.points[:] = [each["point"]]
        os._exit(0)  # the parent has gone

    Thread(target=listen, daemon=True).start()
    model.optimizeNogil()
    if model.getNSols():
        reporter.report_point()
    has_a_bound = model.getStatus() not in ("unbounded", "inforunbd", "unknown")
    reporter.report(status=model.getStatus(), **{"bound": model.getDualbound()} if has_a_bound else {})
    os._exit(0)


if __name__ == "__main__":
    main()

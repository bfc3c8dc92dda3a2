"""SCIP at work beside our own search. Its points are solved again by us, and they and its bounds go to the gate."""

import json
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats
from cmo_engine.certificate.gate import Basis
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.methods.auto.strategy import from_nearby
from cmo_engine.methods.integers.incumbent import Incumbent
from cmo_engine.methods.scip.text import ScipProblem, Unsupported
from cmo_engine.reformulation.rewrite import FewerRows
from cmo_engine.reformulation.units import suggested_units
from cmo_engine.trace import trace

COMMAND = [sys.executable, "-P", str(Path(__file__).with_name("process.py"))]
_TOLERANCES = (1e-6, 1e-9)  # of its rows. The second is for a gap that the first leaves open
_SETTINGS = {
    "lp/threads": 1,
    "expr/pow/expandmaxexponent": 1,  # written out, a square no longer shows that it is positive
    "constraints/nonlinear/branching/aux": 20,  # from this depth on, it may branch on the argument of a function
}
_PATIENCE = 3.0  # seconds, for it to take an order
_WITHOUT_A_BOUND, _WITH_A_BOUND = 3.0, 10.0  # seconds before it is judged to be getting nowhere
_CLOSING = 0.9  # of the gap: what must be left of it at most, after twice the time


class Prover:
    """`fault` says why there is no proof, where that is known. `best` is the last best point that came from it."""

    def __init__(self, incumbent: Incumbent, gap: float) -> None:
        self._incumbent, self._gate, self._gap = incumbent, incumbent.gate, gap
        self._process: subprocess.Popen[bytes] | None = None
        self._tolerances, self._is_polling = list(_TOLERANCES), False
        self.fault, self.has_run = "", False
        self.best: Verdict | None = None

    @property
    def is_running(self) -> bool:
        return self._process is not None

    def start(self) -> None:
        incumbent, gate, program = self._incumbent, self._gate, self._incumbent.program
        box = incumbent.tightener.tightened(program.lower, program.upper, gate.objective)
        statement = incumbent.shrunk(*box) if box and len(incumbent.integers) else incumbent.sums.statement
        units = np.ones(len(statement.variables))
        units[program.free] = self._units(*(box or (program.lower, program.upper)))
        size = (gate.objective - gate.cutoff) / max(self._gap, 1e-6) if gate.best else 1 / incumbent.scales.objective
        try:
            self._problem = ScipProblem(statement, units, size or 1.0)
            self._connection, theirs = socket.socketpair()
            with theirs:
                quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                command = [*COMMAND, str(theirs.fileno())]
                self._process = subprocess.Popen(command, **quiet, pass_fds=[theirs.fileno()], start_new_session=True)
        except (Unsupported, OSError) as error:
            self.fault = str(error) if isinstance(error, Unsupported) else "SCIP could not be started"
            return
        if not self._problem.is_sound:
            self.fault = "its numbers lie too far apart for SCIP"
        self._buffer, self._nodes, self._began, self.has_run = b"", 0, perf_counter(), True
        self._gaps, self._told = [(0.0, np.inf)], gate.objective
        settings = _SETTINGS | {"numerics/feastol": self._tolerances.pop(0), "limits/gap": self._gap / 10}
        self._send(problem=self._problem.text, settings=settings, point=self._point())

    def _units(self, lower: Floats, upper: Floats) -> Floats:
        """Returns each variable's range or, where that is far wider, its likely size that is nearest to 1."""
        point = self._gate.best.candidate.point if self._gate.best else self._incumbent.start
        program, sizes = point.program, np.abs(point.x)
        if len(self._incumbent.integers):  # a big M says nothing of sizes
            relaxed = self._incumbent.big_ms.relaxed(self._incumbent.sums.statement)
            kept = FewerRows(relaxed, np.flatnonzero(np.isfinite([relaxed.row_lower, relaxed.row_upper]).any(axis=0)))
            point = compiled(kept.statement, program.nonzero_limit).at(point.x)
        suggested, widths = suggested_units(point), upper - lower
        sizes = np.clip(1.0, *np.sort([np.where(sizes > 1e-6 * suggested, sizes, suggested), suggested], axis=0))
        return np.where(
            (widths > 1e-4 * np.minimum(sizes, program.upper - program.lower)) & (widths < 1e3 * sizes), widths, sizes
        )

    def _point(self) -> dict[str, float] | None:
        if not (best := self._gate.best):
            return None
        return self._problem.values_of(self._incumbent.program.with_fixed(best.candidate.point.x), self._gate.objective)

    def _send(self, **order: Any) -> None:
        try:
            self._connection.settimeout(min(_PATIENCE, self._incumbent.observer.seconds_left))
            self._connection.sendall(json.dumps(order).encode() + b"\n")
        except (BrokenPipeError, ConnectionResetError):
            pass  # its last reports are still to be read
        except OSError:
            self.stop("SCIP did not answer")

    def stop(self, fault: str = "") -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._connection.close()
            self._process, self.fault = None, self.fault or fault

    def poll(self, seconds: float = 0.0) -> None:
        """Waits this long at most for its reports, hands them in, and tells it of a better point."""
        if not self._process or self._is_polling:
            return
        self._is_polling = True  # handing in a point comes back here
        try:
            self._take(*self._reports(seconds))
        finally:
            self._is_polling = False
        if self._process and self._gate.objective < self._told:
            self._told = self._gate.objective
            self._send(point=self._point())

    def _reports(self, seconds: float) -> tuple[list[dict[str, Any]], bool]:
        """With whether it has ended."""
        has_ended = False
        self._connection.settimeout(seconds)
        with suppress(TimeoutError, BlockingIOError):
            try:
                while chunk := self._connection.recv(1 << 20):
                    self._buffer += chunk
                    self._connection.settimeout(0.0)
                has_ended = True
            except ConnectionResetError:
                has_ended = True
        *lines, self._buffer = self._buffer.split(b"\n")
        return list(map(json.loads, lines)), has_ended

    def _take(self, reports: list[dict[str, Any]], has_ended: bool) -> None:
        gate, problem = self._gate, self._problem
        for values in [each["point"] for each in reports if "point" in each][:-3:-1]:
            self._offer(problem.variables_of(values), problem.objective_of(values["goal"]))
        for report in reports:
            gate.nodes, self._nodes = (
                gate.nodes + max(report["nodes"] - self._nodes, 0),
                max(report["nodes"], self._nodes),
            )
            if "bound" in report and problem.is_sound:
                gate.add_bound(problem.objective_of(report["bound"]), Basis.SCIP)
        self._gaps.append((perf_counter() - self._began, gate.objective - gate.bound))
        status = next((each["status"] for each in reports if "status" in each), None)
        if gate.is_void(Basis.SCIP):
            self.stop("a point was found that beats SCIP's bound")
        elif status or has_ended:
            trace("SCIP has ended: %s", status or "it failed")
            is_solved = status in ("optimal", "gaplimit")
            self.stop("" if is_solved or status == "infeasible" else f"SCIP ended with {status or 'a failure'}")
            if is_solved and problem.is_sound and self._tolerances and not gate.is_closed:
                self.start()

    def _offer(self, variables: Floats, objective: float) -> None:
        incumbent, gate, earlier = self._incumbent, self._gate, self._gate.best
        if gate.is_lower(objective):
            x = variables[incumbent.program.free]
            try:
                if incumbent.offer(x)[1] > objective + self._gap * abs(objective):  # the steps may have left its basin
                    incumbent.offer(x, from_nearby)
            finally:
                if gate.is_lower(objective):
                    incumbent.offer_as_it_is(x)
                self.best = self.best if gate.best is earlier else gate.best

    @property
    def is_getting_nowhere(self) -> bool:
        now, gap = self._gaps[-1]
        earlier = next(each for seconds, each in reversed(self._gaps) if seconds <= now / 2)
        if self._gate.best and not gap < np.inf:
            return now > (_WITH_A_BOUND if len(self._incumbent.integers) else _WITHOUT_A_BOUND)
        return now > _WITH_A_BOUND and gap > _CLOSING * earlier

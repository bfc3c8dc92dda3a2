"""How a worker stops. After SIGTERM its job has some time to end; after SIGINT or a second signal, it has none."""

import signal
from math import inf
from time import monotonic


class Shutdown:
    """Making one installs the signal handlers."""

    def __init__(self, drain_seconds: float) -> None:
        self._drain_seconds, self._due = drain_seconds, inf
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._begin)

    def _begin(self, number: int, _: object) -> None:
        is_patient = number == signal.SIGTERM and not self.has_begun
        self._due = monotonic() + self._drain_seconds * is_patient

    @property
    def has_begun(self) -> bool:
        """No further job is taken."""
        return self._due < inf

    @property
    def is_due(self) -> bool:
        """The job in hand goes back to the queue."""
        return monotonic() >= self._due

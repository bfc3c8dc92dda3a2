"""What every use of the library HiGHS needs: its options, and a run that a callback can stop."""

from collections.abc import Callable
from typing import Any, cast

import highspy

_OPTIONS: dict[str, Any] = {"output_flag": False, "threads": 1, "small_matrix_value": 1e-12}
library = cast(Any, highspy)


class Highs:
    """`is_sound` says whether every call so far has succeeded."""

    def __init__(self, **options: Any) -> None:
        self.model, self.is_sound = library.Highs(), True
        self._raised: list[BaseException] = []
        self.set(**_OPTIONS, **options)

    def check(self, status: Any) -> None:
        self.is_sound &= status != highspy.HighsStatus.kError

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            self.check(self.model.setOptionValue(name, value))

    def guarded(self, action: Callable[[Any], object], may_stop: bool) -> Callable[[Any], None]:
        """Returns a callback whose exception stops the run, and is raised again after it."""

        def call(event: Any) -> None:
            try:
                if not self._raised:
                    action(event.data_out)
            except BaseException as error:
                self._raised.append(error)
            if may_stop:
                event.interrupt(bool(self._raised))

        return call

    def run(self) -> str:
        """Returns the name of the model's status."""
        # HiGHS keeps a pool for each calling thread, and fails if a run asks for another size. The user's runs may.
        library.Highs.resetGlobalScheduler(True)
        try:
            if self.is_sound:
                self.check(self.model.run())
        finally:
            library.Highs.resetGlobalScheduler(True)
        if self._raised:
            raised, self._raised = self._raised[0], []
            raise raised
        return self.model.getModelStatus().name if self.is_sound else "kSolveError"

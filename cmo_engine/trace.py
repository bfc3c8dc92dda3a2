"""The engine's account of a solve. It is written to the logger `cmo_engine`, at the level DEBUG."""

import logging

_LOGGER = logging.getLogger("cmo_engine")
trace = _LOGGER.debug


def is_tracing() -> bool:
    return _LOGGER.isEnabledFor(logging.DEBUG)

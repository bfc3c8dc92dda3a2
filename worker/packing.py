"""Large JSON is stored compressed, by Zstandard. Its magic number, which is no JSON, tells the two apart."""

import zstandard

_SMALL = 1024  # bytes


def packed(text: bytes) -> bytes:
    return text if len(text) < _SMALL or _is_packed(text) else zstandard.compress(text)


def unpacked(stored: bytes) -> bytes:
    return zstandard.decompress(stored) if _is_packed(stored) else stored


def _is_packed(stored: bytes) -> bool:
    return stored.startswith(zstandard.FRAME_HEADER)

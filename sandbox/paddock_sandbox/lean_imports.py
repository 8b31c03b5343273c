"""Keeps OpenSSL, a quarter of an idle sandbox's memory, from loading until code asks for it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without(module: str) -> Iterator[None]:
    """Within the block the module seems not to be installed, so that what imports it takes its fallback."""
    if module in sys.modules:
        yield
        return
    sys.modules[module] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[module]

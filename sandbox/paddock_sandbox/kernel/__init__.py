"""The kernel: the process that runs the code and holds its variables. Nothing outside it relies on its honesty."""

from ..lean_imports import without

with without("ssl"):
    import asyncio  # noqa: F401

"""Tell the user why the first call takes so long."""

import logging
from functools import cache

COMPILE_LOG = logging.getLogger("allocator")


@cache
def announce_compiling() -> None:
    """Once in a process. A warning is the lowest level that Python shows by default."""
    COMPILE_LOG.warning("Compiling for this machine, which takes some seconds. Later runs reuse the result.")

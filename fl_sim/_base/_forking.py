"""Fork on Linux, so that the copy can go on with whatever users' code has open or started."""

import ctypes
import os
import re
import stat
import warnings
from contextlib import suppress
from pathlib import Path

_OMP_PAUSE_SOFT = 1


def fork() -> int:
    """As `os.fork`."""
    _end_openmp_threads()
    positions = _read_positions()
    # Python warns of our other threads. The copy leaves their locks alone.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process_id = os.fork()
    if not process_id:
        for descriptor, (flags, position) in positions.items():
            with suppress(OSError):  # a library may close its files in a copy
                own = os.open(f"/proc/self/fd/{descriptor}", flags)
                os.lseek(own, position, os.SEEK_SET)
                os.dup2(own, descriptor, os.get_inheritable(descriptor))
                os.close(own)
    return process_id


def _end_openmp_threads() -> None:
    """GNU's OpenMP would wait for them forever in the copy. It starts new ones when it needs them."""
    for library in set(re.findall(rb"/.*/libgomp.*", Path("/proc/self/maps").read_bytes())):
        with suppress(OSError, AttributeError):
            ctypes.CDLL(os.fsdecode(library)).omp_pause_resource_all(_OMP_PAUSE_SOFT)


def _read_positions() -> dict[int, tuple[int, int]]:
    """The flags and position of each readable file. Unless it is opened anew, both processes share that."""
    import fcntl

    found = {}
    for descriptor in (int(path.name) for path in Path("/proc/self/fd").iterdir()):
        with suppress(OSError):
            flags = fcntl.fcntl(descriptor, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_APPEND)
            if descriptor > 2 and not flags & os.O_WRONLY and stat.S_ISREG(os.fstat(descriptor).st_mode):
                found[descriptor] = flags, os.lseek(descriptor, 0, os.SEEK_CUR)
    return found

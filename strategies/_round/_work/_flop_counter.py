"""Count the FLOPs that torch performs, if the process has loaded it. This module never imports torch.

torch's own counter runs Python for every operator, and makes some layers take other kernels, which changes
the model's bytes. This one adds a step to the dispatch of the few operators that it counts, below autograd.
So the same kernels run, the other operators cost nothing, and the products inside fused layers are seen.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from strategies._round._work._flop_formulas import FORMULAS, Formula

# Every call passes this key, and only operators that create a tensor have a kernel there.
_DISPATCH_KEY = "BackendSelect"


@dataclass(eq=False)
class FlopCount:
    """`failure` says why torch's work could not be counted. `flops` is then 0."""

    flops: int = 0
    failure: str = ""
    thread: int = field(default_factory=threading.get_ident)


class _Thread(threading.local):
    is_inside_operator = False


_lock = threading.RLock()
_counts: list[FlopCount] = []
_thread = _Thread()
_library: Any = None


@contextmanager
def counting_flops(*, then_uninstall: bool = False) -> Iterator[FlopCount]:
    """Count the block's matrix products and convolutions, forward and backward.

    The hooks stay for the next block, at some microseconds per product, since torch does not allow removing
    one that another thread is inside. Set `then_uninstall` only where no other thread uses torch.
    """
    global _library
    count = FlopCount()
    with _lock:
        if _library is None and "torch" in sys.modules:
            try:
                _library = _installed_hooks(sys.modules["torch"])
            except Exception as error:  # another release of torch may refuse in any way
                count.failure = f"{type(error).__name__}: {error}"
        _counts.append(count)
    try:
        yield count
    finally:
        with _lock:
            _counts.remove(count)
            if then_uninstall and not _counts and _library is not None:
                _library._destroy()
                _library = None
        if count.failure:
            count.flops = 0


def _installed_hooks(torch: Any) -> Any:
    library, key = torch.library.Library("aten", "IMPL"), getattr(torch._C.DispatchKey, _DISPATCH_KEY)
    for name, formula in FORMULAS.items():
        overloads = getattr(torch.ops.aten, name, None)
        for overload in {"default", "out"}.intersection(overloads.overloads() if overloads else ()):
            operator = getattr(overloads, overload)
            library.impl(operator, _hook(operator, formula, key), _DISPATCH_KEY, with_keyset=True)
    return library


def _hook(operator: Any, formula: Formula, key: Any) -> Callable[..., Any]:
    def hook(keys: Any, *args: Any, **kwargs: Any) -> Any:
        # A kernel may be built from other counted operators. Meta tensors have shapes and do no work.
        if not _counts or _thread.is_inside_operator or args[0].is_meta:
            return operator.redispatch(keys.remove(key), *args, **kwargs)
        _thread.is_inside_operator = True
        try:
            result = operator.redispatch(keys.remove(key), *args, **kwargs)
            _add(operator, formula, result, args)
        finally:
            _thread.is_inside_operator = False
        return result

    return hook


def _add(operator: Any, formula: Formula, result: Any, args: tuple[Any, ...]) -> None:
    try:
        flops, failure = formula(result, *args), ""
    except Exception as error:  # counting must never fail the training
        flops, failure = 0, f"{operator} has arguments that cannot be counted: {error}"
    thread = threading.get_ident()
    with _lock:
        own = [count for count in _counts if count.thread == thread]
        # A handler may start threads, and a GPU's backward pass has its own.
        if not own and len({count.thread for count in _counts}) > 1:
            failure = "several clients share this process, and work in threads that are not their own"
        for count in own or _counts:
            count.flops, count.failure = count.flops + flops, count.failure or failure

"""The FLOPs of torch's matrix products and convolutions, from their arguments. A multiply-add is two.

Each formula takes the operator's result, and then its positional arguments. An operator that is built from
these, as a linear layer or a fused transformer layer is, needs no formula of its own.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

Formula = Callable[..., int]


def _product(_: Any, left: Any, right: Any, *rest: Any) -> int:
    """Also for batches and vectors. A sparse factor counts for the values that it stores."""
    if _is_sparse(right.layout):
        return int(2 * _stored_values(right) * left.shape[-2])
    values = _stored_values(left) if _is_sparse(left.layout) else left.numel()
    return int(2 * values * (right.shape[-1] if right.ndim > 1 else 1))


@cache
def _is_sparse(layout: Any) -> bool:
    return "sparse" in str(layout)


def _stored_values(sparse: Any) -> int:
    return int(sparse._nnz() if sparse.is_sparse else sparse.values().numel())


def _product_with_sum(result: Any, _: Any, *factors: Any) -> int:
    return _product(result, *factors)


def _convolution_pass(outputs: Any, inputs: Any, weight: Any, is_transposed: bool) -> int:
    """The weight's shape already allows for groups."""
    return int(2 * (inputs if is_transposed else outputs).numel() * math.prod(weight.shape[1:]))


def _convolution(outputs: Any, inputs: Any, weight: Any, *rest: Any) -> int:
    return _convolution_pass(outputs, inputs, weight, rest[4])


def _convolution_backward(_: Any, outputs: Any, inputs: Any, weight: Any, *rest: Any) -> int:
    """The gradients of the input and of the weight each cost one forward pass."""
    is_transposed, wanted = rest[4], rest[7]
    return _convolution_pass(outputs, inputs, weight, is_transposed) * int(sum(wanted[:2]))


def _attention(_: Any, query: Any, key: Any, value: Any, *rest: Any) -> int:
    return int(2 * math.prod(query.shape[:-1]) * key.shape[-2] * (query.shape[-1] + value.shape[-1]))


def _attention_backward(result: Any, _: Any, *forward: Any) -> int:
    return 2 * _attention(result, *forward)


def _recurrent(inputs: Any, weights: Any) -> int:
    """Every step of every sequence meets every weight matrix once."""
    return int(2 * math.prod(inputs.shape[:-1]) * sum(w.numel() for w in weights if w.ndim == 2))


_FUSED_ATTENTION = ("flash_attention_for_cpu", "flash_attention", "efficient_attention", "cudnn_attention")
FORMULAS: dict[str, Formula] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "_int_mm", "_scaled_mm"), _product),
    **dict.fromkeys(("addmm", "baddbmm", "addbmm", "addmv", "_addmm_activation"), _product_with_sum),
    **dict.fromkeys(("addmm_", "baddbmm_", "addbmm_", "addmv_"), _product_with_sum),
    **dict.fromkeys(("convolution", "_convolution"), _convolution),
    "convolution_backward": _convolution_backward,
    **{f"_scaled_dot_product_{kernel}": _attention for kernel in _FUSED_ATTENTION},
    **{f"_scaled_dot_product_{kernel}_backward": _attention_backward for kernel in _FUSED_ATTENTION},
    "mkldnn_rnn_layer": lambda _, inputs, *rest: _recurrent(inputs, rest[:2]),
    "mkldnn_rnn_layer_backward": lambda _, inputs, *rest: 2 * _recurrent(inputs, rest[:2]),
    "_cudnn_rnn": lambda _, inputs, weights, *rest: _recurrent(inputs, weights),
    "_cudnn_rnn_backward": lambda _, inputs, weights, *rest: 2 * _recurrent(inputs, weights),
}

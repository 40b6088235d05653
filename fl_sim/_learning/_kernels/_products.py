"""Batched matrix products, through oneDNN where that is quicker.

torch sends float32 products to MKL, which leaves AVX-512 unused on AMD processors. torch also ships oneDNN,
which uses it, but takes one matrix at a time and costs some microseconds a call.
"""

import torch
from torch import Tensor

_LEAST_MULTIPLICATIONS = 1_000_000
# With so few, MKL is a third quicker on the transposed product.
_MOST_NARROW_OUTPUTS = 16
_HAS_ONEDNN = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)


def _pays(left: Tensor, columns: int) -> bool:
    return _HAS_ONEDNN and left.is_cpu and left.numel() * columns >= _LEAST_MULTIPLICATIONS


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """inputs @ weight' + bias, with one `weight` for the whole batch."""
    if _pays(inputs, len(weight)):
        outputs: Tensor = torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")
        return outputs
    if bias is None or inputs.ndim == 1 or len(weight) > _MOST_NARROW_OUTPUTS:
        return torch.nn.functional.linear(inputs, weight, bias)
    by_output = torch.addmm(bias[:, None], weight, inputs.flatten(0, -2).T)
    return by_output.T.reshape(*inputs.shape[:-1], len(weight))


def product(left: Tensor, right: Tensor) -> Tensor:
    if len(left) == 1 and _pays(left, right.shape[2]):
        return linear(left, right[0].T)
    return torch.bmm(left, right)


def plus_product(base: Tensor, left: Tensor, right: Tensor) -> Tensor:
    if len(left) == 1 and _pays(left, right.shape[2]):
        return linear(left, right[0].T).add_(base)
    return torch.baddbmm(base, left, right)


def add_product_(base: Tensor, left: Tensor, right: Tensor, scale: float) -> None:
    if len(left) == 1 and _pays(left, right.shape[2]):
        base.add_(linear(left, right[0].T), alpha=scale)
    else:
        base.baddbmm_(left, right, alpha=scale)

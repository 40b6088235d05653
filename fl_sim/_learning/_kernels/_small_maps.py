"""Large convolutions with a few outputs per channel, such as a ResNet's last ones on small images.

torch's kernel spends most of its time there on rearranging the weights. A matrix product needs none of that.
"""

from functools import partial

from torch import Tensor, nn
from torch.nn import functional

_LEAST_WEIGHTS, _MOST_POSITIONS = 100_000, 4


def use_products_on_small_maps(model: nn.Module) -> None:
    """Changes the model's layers, so give it a copy."""
    usual = getattr(nn.Conv2d, "_conv_forward", None)
    for layer in model.modules():
        if (
            isinstance(layer, nn.Conv2d)
            and getattr(getattr(layer, "_conv_forward", None), "__func__", False) is usual
            and (layer.groups, layer.dilation, layer.padding_mode) == (1, (1, 1), "zeros")
            and not isinstance(layer.padding, str)
        ):
            vars(layer)["_conv_forward"] = partial(_convolve, layer)


def _convolve(layer: nn.Conv2d, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    # In another layout, torch's result would have that layout too.
    is_plain = inputs.ndim == 4 and inputs.is_cpu and inputs.is_contiguous() and weight.is_contiguous()
    if is_plain and weight.numel() >= _LEAST_WEIGHTS:
        (top, left), (height, width) = map(int, layer.padding), weight.shape[2:]
        rows = (inputs.shape[2] + 2 * top - height) // layer.stride[0] + 1
        columns = (inputs.shape[3] + 2 * left - width) // layer.stride[1] + 1
        if rows == columns == 1 and top < height and left < width:
            # The other weights meet only padding.
            taps = weight[:, :, top : top + inputs.shape[2], left : left + inputs.shape[3]]
            seen = inputs[:, :, : height - top, : width - left]
            return functional.linear(seen.flatten(1), taps.flatten(1), bias).view(-1, len(weight), 1, 1)
        if rows > 0 and 0 < rows * columns <= _MOST_POSITIONS:
            patches = functional.unfold(inputs, (height, width), 1, (top, left), layer.stride).mT
            outputs = functional.linear(patches.flatten(0, 1), weight.flatten(1), bias)
            return outputs.view(-1, rows, columns, len(weight)).permute(0, 3, 1, 2).contiguous()
    return nn.Conv2d._conv_forward(layer, inputs, weight, bias)  # type: ignore[no-any-return]

"""Find the convolutions of a chain that make one step with the pooling and ReLU after them."""

from typing import Any

from fl_sim._learning._kernels._chain import Chain, Link

CONV_POOL_RELU = "conv_pool_relu"


def fused(chain: Chain) -> Chain:
    """Each such step becomes one link, whose only option is `padding`."""
    waiting, links = list(chain), []
    while waiting:
        link = waiting.pop(0)
        if _is_plain_convolution(link) and _take_pooling_and_relu(waiting):
            (channels, rows, columns), padding = link.shape, _pair(link.options.get("padding", 0))
            link = Link(
                CONV_POOL_RELU, link.parameters, {"padding": padding}, (channels, rows // 2, columns // 2)
            )
        links.append(link)
    return links


def _take_pooling_and_relu(later: Chain) -> bool:
    """Remove both if they come next. Either order gives the same, also around dropout of channels."""
    places = [place for place, link in enumerate(later) if link.kind != "dropout2d"][:2]
    found = {later[place].kind: later[place] for place in places}
    if found.keys() != {"max_pool2d", "relu"}:
        return False
    pooling = found["max_pool2d"]
    is_halving = _pair(pooling.options["kernel_size"]) == _pair(pooling.options.get("stride") or 2) == (2, 2)
    if not (is_halving and _has(pooling, padding=0, dilation=1, ceil_mode=False)):
        return False
    for place in reversed(places):
        del later[place]
    return True


def _is_plain_convolution(link: Link) -> bool:
    return (
        link.kind == "conv2d"
        and len(link.shape) == 3
        and "bias" in link.parameters
        and not isinstance(link.options.get("padding"), str)
        and _has(link, stride=1, dilation=1, groups=1)
    )


def _has(link: Link, **wanted: int) -> bool:
    """Each of these values is also the option's default."""
    return all(_pair(link.options.get(key, value)) == (value, value) for key, value in wanted.items())


def _pair(option: Any) -> tuple[int, int]:
    return (option[0], option[-1]) if isinstance(option, tuple | list) else (option, option)

"""Let a strategy's own `start` run, while the steps that it calls on itself go through the wrapper."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from flwr.serverapp.strategy import Strategy

_STEPS = ("summary", "configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


class Steps:
    def __init__(self) -> None:
        self._replaced: dict[str, Any] = {}

    def own(self, inner: Strategy, name: str) -> Any:
        """The inner strategy's method, also while its calls are routed."""
        return self._replaced.get(name) or getattr(inner, name)

    @contextmanager
    def routed(self, inner: Strategy, through: Strategy) -> Iterator[None]:
        attributes = vars(inner)
        before = {name: attributes[name] for name in _STEPS if name in attributes}
        self._replaced = {name: getattr(inner, name) for name in _STEPS}
        attributes.update({name: getattr(through, name) for name in _STEPS})
        try:
            yield
        finally:
            self._replaced = {}
            for name in _STEPS:
                del attributes[name]
            attributes.update(before)


def start_arguments(inner: Strategy, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `start` by name. What an own `start` only passes on has Flower's names."""
    with suppress(TypeError):
        own = inspect.signature(inner.start)
        if not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in own.parameters.values()):
            return {**own.bind(*args, **kwargs).arguments, **kwargs}
    names = list(inspect.signature(Strategy.start).parameters)[1:]
    return {**dict(zip(names, args, strict=False)), **kwargs}

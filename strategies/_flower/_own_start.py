"""Let a strategy's own `start` run, while the steps that it calls on itself go through the wrapper."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from flwr.serverapp.strategy import Strategy

_STEPS = ("summary", "configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


class Steps:
    def __init__(self) -> None:
        self._routes: dict[str, Any] = {}
        self._own_attributes: dict[str, Any] = {}

    def call(self, inner: Strategy, name: str, /, *args: Any, **kwargs: Any) -> Any:
        """Call the inner strategy's own step. What that step calls on itself does not reach the wrapper."""
        routes, self._routes = self._routes, {}
        if routes:
            _set_steps(inner, self._own_attributes)
        try:
            return getattr(inner, name)(*args, **kwargs)
        finally:
            if routes:
                self._routes = routes
                _set_steps(inner, routes)

    @contextmanager
    def routed(self, inner: Strategy, through: Strategy) -> Iterator[None]:
        self._own_attributes = {name: vars(inner)[name] for name in _STEPS if name in vars(inner)}
        self._routes = {name: getattr(through, name) for name in _STEPS}
        _set_steps(inner, self._routes)
        try:
            yield
        finally:
            self._routes = {}
            _set_steps(inner, self._own_attributes)


def _set_steps(inner: Strategy, steps: Mapping[str, Any]) -> None:
    for name in _STEPS:
        vars(inner).pop(name, None)
    vars(inner).update(steps)


def start_arguments(inner: Strategy, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `start` by name. What an own `start` only passes on has Flower's names."""
    with suppress(TypeError):
        own = inspect.signature(inner.start)
        if not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in own.parameters.values()):
            return {**own.bind(*args, **kwargs).arguments, **kwargs}
    names = list(inspect.signature(Strategy.start).parameters)[1:]
    return {**dict(zip(names, args, strict=False)), **kwargs}

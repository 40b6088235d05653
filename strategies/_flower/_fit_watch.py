"""See each client's result as it reaches a legacy server, which may then aggregate in a way of its own."""

from collections.abc import Callable
from typing import Any

from flwr.common import Code, FitRes, Status
from flwr.server.client_proxy import ClientProxy

from strategies._flower import _replies
from strategies._round._protocol import Answer, Failure


class FitWatch:
    """One round's answers, by node. Flower's workflows send past the proxies, and leave it empty."""

    def __init__(self) -> None:
        self.answers: dict[int, Answer] = {}
        self._watched: dict[int, tuple[ClientProxy, Any]] = {}

    def watch(self, node: int, proxy: ClientProxy, read: Callable[[int, FitRes], Answer]) -> None:
        """Read the result of the proxy's next `fit`. The proxy stays the object that the app knows."""
        fit = proxy.fit

        def watched_fit(*args: Any, **kwargs: Any) -> FitRes:
            self._release(node)
            try:
                result = fit(*args, **kwargs)
            except Exception as error:  # a proxy raises whatever went wrong on its client
                self.answers[node] = Failure("failed", _replies.brief(str(error) or repr(error)))
                raise
            answer = self.answers[node] = read(node, result)
            status = answer.status if isinstance(answer, Failure) else answer.get("status", "invalid")
            if status != "ok":
                # By this code, a server sorts the result among its failures.
                result.status = Status(Code.FIT_NOT_IMPLEMENTED, f"left out by LegacyResourceAware: {status}")
            return result

        self._watched[node] = proxy, vars(proxy).get("fit")
        vars(proxy)["fit"] = watched_fit

    def end(self) -> None:
        for node in list(self._watched):
            self._release(node)
        self.answers = {}

    def _release(self, node: int) -> None:
        if node in self._watched:
            proxy, own_fit = self._watched.pop(node)
            del vars(proxy)["fit"]
            if own_fit is not None:
                vars(proxy)["fit"] = own_fit

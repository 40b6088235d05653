"""Find out whether a model is a plain chain of layers, by watching what it asks of torch.

It makes no difference whether the model is written with modules or with functions. Whatever else it does with
a tensor, such as a skip connection, a branch on its values or its own gradient, makes it no chain.
"""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from fl_sim._base._seeding import generator_states, seeded_globals
from fl_sim._data._dataset import Examples
from fl_sim._learning._model_state import hidden_state
from fl_sim._settings._settings import is_import_path

_POOLING = ("kernel_size", "stride", "padding")
# Each function of torch.nn.functional that a chain may have, with the names of its later arguments.
_ARGUMENTS = {
    "linear": ("weight", "bias"),
    "conv2d": ("weight", "bias", "stride", "padding", "dilation", "groups"),
    "max_pool2d": (*_POOLING, "dilation", "ceil_mode", "return_indices"),
    "avg_pool2d": (*_POOLING, "ceil_mode", "count_include_pad", "divisor_override"),
    "dropout": ("p", "training", "inplace"),
    "dropout2d": ("p", "training", "inplace"),
    "relu": ("inplace",),
    "leaky_relu": ("negative_slope", "inplace"),
    "silu": ("inplace",),
    "gelu": (),
    "tanh": (),
    "sigmoid": (),
    "log_softmax": ("dim",),
}
_KINDS: dict[Any, str] = {
    **{getattr(functional, kind): kind for kind in _ARGUMENTS},
    **{
        getattr(owner, kind): kind
        for owner in (torch, Tensor)
        for kind in ("relu", "tanh", "sigmoid", "log_softmax")
    },
    **dict.fromkeys((torch.flatten, torch.reshape, Tensor.flatten, Tensor.reshape, Tensor.view), "reshape"),
}
_SHAPE_QUERIES = (
    Tensor.size,
    Tensor.dim,
    Tensor.numel,
    Tensor.__len__,
    *(getattr(Tensor, name).__get__ for name in ("shape", "ndim")),
)


class Link(NamedTuple):
    """`options` and the named `parameters` are the function's keyword arguments. `shape` is one output's."""

    kind: str
    parameters: dict[str, str]
    options: dict[str, Any]
    shape: tuple[int, ...]


Chain = list[Link]


class ModelChain:
    """A user's model is watched anew for each round, since it may read a variable that their code changes.

    It is also watched once on each size of batch, since it may branch on that.
    """

    def __init__(self, name: str, model: nn.Module, examples: Examples, is_training: bool) -> None:
        self._model, self._examples, self._is_training = model, examples, is_training
        self._is_own, self._chain = is_import_path(name), self._watch([1])
        self._fitting_sizes: set[int] = set()

    def now(self, batch_sizes: Callable[[], Iterable[int]]) -> Chain | None:
        if not (self._is_own and self._chain):
            return self._chain
        if (chain := self._watch([1])) != self._chain:
            self._fitting_sizes.clear()
            self._chain = chain or self._chain
        if chain and (new_sizes := set(batch_sizes()) - self._fitting_sizes):
            if self._watch(sorted(new_sizes)) != chain:
                return None
            self._fitting_sizes |= new_sizes
        return chain

    def _watch(self, batch_sizes: Iterable[int]) -> Chain | None:
        device = next((parameter.device for parameter in self._model.parameters()), None)
        batches = (torch.from_numpy(self._examples.features([0] * size)).to(device) for size in batch_sizes)
        return chain_of(self._model, batches, self._is_training)


def chain_of(model: nn.Module, batches: Iterable[Tensor], is_training: bool) -> Chain | None:
    """What the model does with each of these batches, or None if that is no chain or not always the same."""
    model = copy.deepcopy(model).train(is_training)
    chains = []
    with seeded_globals(0, "watching the model"), torch.enable_grad():
        before = hidden_state(model), generator_states()[:-1]  # torch's draws show as calls
        for batch in batches:
            try:
                with _Watcher(model, batch.clone()) as watcher:
                    outputs = model(watcher.latest)
            except Exception:  # if it is a fault, training will report it
                return None
            chains.append(watcher.chain if outputs is watcher.latest and not watcher.has_failed else None)
        if before != (hidden_state(model), generator_states()[:-1]):
            return None
    return chains[0] if all(chain == chains[0] for chain in chains) else None


class _Watcher(TorchFunctionMode):
    def __init__(self, model: nn.Module, inputs: Tensor) -> None:
        self._names = {id(parameter): name for name, parameter in model.named_parameters()}
        self.latest, self.has_failed = inputs, False
        self.chain: Chain = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _SHAPE_QUERIES:
            return func(*args, **kwargs or {})
        if func in _KINDS and args and args[0] is self.latest and torch.is_grad_enabled():
            outputs = func(*args, **kwargs or {})
            if link := self._link(_KINDS[func], args[1:], kwargs or {}, outputs):
                self.chain.append(link)
                self.latest = outputs
                return outputs
        # Noted as well, since the model may catch the error.
        self.has_failed = True
        raise ValueError("not a chain")

    def _link(self, kind: str, args: Any, kwargs: dict[str, Any], outputs: Any) -> Link | None:
        if type(outputs) is not Tensor or outputs.dtype != torch.float32:
            return None
        if outputs.shape[:1] != self.latest.shape[:1]:
            return None
        given = {} if kind == "reshape" else dict(zip(_ARGUMENTS[kind], args, strict=False)) | kwargs
        given = {key: value for key, value in given.items() if key != "inplace" and value is not None}
        # torch would also broadcast a bias, or take a vector as the weight.
        if (
            kind == "linear"
            and "bias" in given
            and given["bias"].shape + self.latest.shape[-1:] != given["weight"].shape
        ):
            return None
        tensors = {key: id(given.pop(key)) for key in list(given) if isinstance(given[key], Tensor)}
        # The order of dropout's draws follows the layout in memory, and on a GPU they come from elsewhere.
        has_odd_draws = kind.startswith("dropout") and not (outputs.is_cpu and outputs.is_contiguous())
        if has_odd_draws or not set(tensors.values()) <= self._names.keys():
            return None
        return Link(
            kind, {key: self._names[found] for key, found in tensors.items()}, given, outputs.shape[1:]
        )

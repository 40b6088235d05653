"""What users' code on the devices keeps outside the model's weights. It would pass from device to device."""

from collections.abc import Iterable

import numpy as np
from torch import Tensor, nn

from fl_sim._base._own._memory import Place
from fl_sim._base._own._namespaces import Explorer, added_attributes
from fl_sim._base._own._part import OwnPart
from fl_sim._base._own._values import Digest, digest

_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_PLAIN_DATA = (int, float, str, tuple, list, dict, set, np.ndarray, np.generic)

HiddenState = dict[Place, Digest | None]


def hidden_state(model: nn.Module, parts: Iterable[OwnPart] = ()) -> HiddenState:
    """A checksum of each attribute and variable that they reach. None for what only one process can use."""
    weights = {id(tensor) for tensor in model.state_dict(keep_vars=True).values()}
    hooks = [hook for layer in model.modules() for kind in _HOOKS for hook in getattr(layer, kind).values()]
    roots = [("model", type(model).__module__, model)]
    roots += [(f"hook {number}", getattr(hook, "__module__", ""), hook) for number, hook in enumerate(hooks)]
    roots += [(part.setting, part.path.partition(":")[0], part.target) for part in parts]
    state: HiddenState = {}
    for label, module, root in roots:
        explorer = Explorer(module.partition(".")[0])
        for space in explorer.namespaces(root, is_shared=True, label=label):
            for name, value in space.values.items():
                if not (name == "training" or id(value) in weights or explorer.has_namespaces(value)):
                    found = digest(value)
                    state[space.label, name] = None if found and found.is_live else found
    return _settings_of_layers(model) | state


def _settings_of_layers(model: nn.Module) -> HiddenState:
    """Users' code may also change what a library's layer holds, such as the rate of a dropout."""
    state = HiddenState()
    for path, layer in model.named_modules(prefix="model"):
        # A hook such as weight_norm's computes its tensor afresh for each call.
        kinds = _PLAIN_DATA if layer._forward_pre_hooks else (*_PLAIN_DATA, Tensor)
        for name, value in added_attributes(layer).items():
            if isinstance(value, kinds):
                state[path, name] = digest(value)
    return state

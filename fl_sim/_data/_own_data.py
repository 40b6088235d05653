"""Read what a user's data function returns."""

import random
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from allocator._internal import Ints
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._imports import call_user_function, explained_user_errors
from fl_sim._base._seeding import generator_states, seeded_globals
from fl_sim._data._dataset import Dataset, Examples

Arrays = tuple[NDArray[Any], NDArray[Any]]

_PROBED_SAMPLES = 32


class _UnusableError(UserError):
    """Its text says what is wrong with the result."""


def load_own(name: str, options: Mapping[str, Any]) -> Dataset:
    # Every process must make the same split, and so must every seed.
    with seeded_globals(0, "data set"):
        given = call_user_function(name, "data.name", options)
        try:
            with explained_user_errors(name, "data.name"):
                return _dataset(name, given)
        except _UnusableError as error:
            raise UserError(
                f"data.name is {name!r}, whose result cannot be used: {error}. It must return (train, test), "
                "each a torch Dataset of (input, target) or a pair of arrays (inputs, targets). train may "
                "also be a list of those, with one for each device."
            ) from None


def _dataset(name: str, given: Any) -> Dataset:
    halves = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else []
    if len(halves) != 2:
        raise _UnusableError(f"it is a {type(given).__name__} and not a pair")
    sources, test_sources = (list(half) if _is_per_device(half) else [half] for half in halves)
    pieces, draws = zip(*map(_read, sources), strict=True)
    sizes = np.array([len(labels) for _, labels in pieces], dtype=np.int64)
    is_per_device = _is_per_device(halves[0])
    if is_per_device and not sizes.all():
        raise _UnusableError(f"device {sizes.argmin()} has no samples, so leave it out")
    train, test = _examples(pieces), _examples([_read(source)[0] for source in test_sources])
    for what in ("inputs", "labels"):
        shapes = [getattr(examples, what).shape[1:] for examples in (train, test)]
        if shapes[0] != shapes[1]:
            raise _UnusableError(f"the training and test {what} differ in shape, {shapes[0]} and {shapes[1]}")
    if train.form != test.form:
        train, test = (replace(examples, form="floats") for examples in (train, test))
    if train.labels.dtype != test.labels.dtype:
        train, test = (replace(e, labels=e.labels.astype(np.float32)) for e in (train, test))

    reader = _Reader(name, sources, pieces, train.labels.dtype)
    rows = np.unique(np.linspace(0, len(train) - 1, _PROBED_SAMPLES).astype(np.int64))
    has_own_generator = not all(map(np.array_equal, reader.seeded(rows, 1), reader.seeded(rows, 1)))
    if has_own_generator:
        warnings.warn(
            f"{name} draws from a random generator of its own, so this run can be neither repeated nor "
            "resumed. Draw from the global generator of torch, NumPy or Python, which fl-sim seeds.",
            RunWarning,
            stacklevel=2,
        )
    if any(draws) or has_own_generator:
        train = replace(train, redraw=reader)
    return Dataset(name, train, test, None, sizes if is_per_device else None, has_own_generator)


class _Reader:
    """Reads rows of the training set from the user's objects again."""

    def __init__(self, name: str, sources: Sequence[Any], pieces: Sequence[Arrays], label_type: Any) -> None:
        self._name, self._label_type = name, label_type
        # Arrays cannot change, and need not be kept twice.
        self._sources = [
            source if _is_dataset(source) else _Pairs(*piece)
            for source, piece in zip(sources, pieces, strict=True)
        ]
        self._starts = np.cumsum([0, *(len(labels) for _, labels in pieces)])

    def __call__(self, rows: Ints) -> Arrays:
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        places = zip(owners.tolist(), (rows - self._starts[owners]).tolist(), strict=True)
        # Generators of its own, since a Dataset that seeds them would fix the model's draws too.
        with (
            seeded_globals(random.getrandbits(63), "augmenting"),
            explained_user_errors(self._name, "data.name"),
        ):
            inputs, labels = _stacked([self._sources[owner][index] for owner, index in places])
        return inputs, labels.astype(self._label_type)

    def seeded(self, rows: Ints, seed: int) -> Arrays:
        with seeded_globals(seed, "probing the data"):
            return self(rows)


class _Pairs:
    def __init__(self, inputs: NDArray[Any], labels: NDArray[Any]) -> None:
        self._inputs, self._labels = inputs, labels

    def __getitem__(self, index: int) -> Arrays:
        return self._inputs[index], self._labels[index]


def _is_dataset(given: Any) -> bool:
    is_plain = isinstance(given, tuple | list | str | Mapping | np.ndarray | np.generic | torch.Tensor)
    return not is_plain and not hasattr(given, "__array__") and hasattr(given, "__getitem__")


def _is_per_device(given: Any) -> bool:
    def is_pair(item: Any) -> bool:
        return isinstance(item, tuple | list) and len(item) == 2 and all(np.ndim(half) for half in item)

    if not isinstance(given, tuple | list) or not given:
        return False
    # A pair of nested lists can look like two devices, and its inputs then have one dimension.
    return all(_is_dataset(item) or (is_pair(item) and np.ndim(item[0]) > 1) for item in given)


def _read(source: Any) -> tuple[Arrays, bool]:
    """Its arrays, and whether reading them drew from a global generator."""
    if isinstance(source, tuple | list):
        if len(source) != 2:
            raise _UnusableError(f"a {type(source).__name__} of {len(source)} items is not (inputs, targets)")
        inputs, labels = map(_array, source)
        if not (inputs.ndim and labels.ndim and len(inputs) == len(labels)):
            raise _UnusableError(f"the inputs have shape {inputs.shape}, and the labels {labels.shape}")
        return (inputs, labels), False
    if not (_is_dataset(source) and hasattr(source, "__len__")):
        fix = ", so give its .dataset" if isinstance(source, torch.utils.data.DataLoader) else ""
        fix = ", so give a list of its values" if isinstance(source, Mapping) else fix
        raise _UnusableError(f"a {type(source).__name__} is not a data set{fix}")
    before = generator_states()
    return _stacked([source[index] for index in range(len(source))]), generator_states() != before


def _stacked(items: Sequence[Any]) -> Arrays:
    if items and isinstance(items[0], Mapping):
        raise _UnusableError(
            f"its items are dicts of {', '.join(map(str, items[0]))}, so pick the two columns"
        )
    return _array([_array(item[0]) for item in items]), _array([_array(item[1]) for item in items])


def _array(given: Any) -> NDArray[Any]:
    try:
        return np.asarray(given.detach().cpu() if isinstance(given, torch.Tensor) else given)
    except ValueError:
        raise _UnusableError("its samples differ in shape, so pad or resize them") from None


def _examples(pieces: Sequence[Arrays]) -> Examples:
    pieces = [piece for piece in pieces if len(piece[1])]
    if not pieces:
        raise _UnusableError("the training or the test set is empty")
    if len({(inputs.shape[1:], labels.shape[1:]) for inputs, labels in pieces}) > 1:
        raise _UnusableError("the devices' samples differ in shape")
    inputs, labels = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    if inputs.ndim < 2:
        raise _UnusableError(
            f"the inputs have shape {inputs.shape}, where each sample needs a row of its own"
        )
    if labels.dtype.kind not in "iubf":
        raise _UnusableError("the labels are not class numbers from 0, nor numbers to predict")
    is_integer = inputs.dtype.kind in "iu"
    try:
        inputs = inputs if is_integer else inputs.astype(np.float32, copy=False)
    except ValueError:
        raise _UnusableError("the inputs are not numbers") from None
    labels = labels.astype(np.float32 if labels.dtype.kind == "f" else np.int64)
    for what, array in (("inputs", inputs), ("labels", labels)):
        if not np.isfinite(array).all():
            raise _UnusableError(f"the {what} hold NaN or infinity")
    return Examples(inputs, labels, "integers" if is_integer else "floats")

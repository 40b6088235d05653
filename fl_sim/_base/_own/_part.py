"""A user's function or object as a part of one run."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._imports import call_user_function, check_arguments, explained_user_errors, import_callable
from fl_sim._base._own._memory import Memory, Saved
from fl_sim._base._own._values import Arrays
from fl_sim._base._seeding import seeded_globals

# The first memory of each function or class in this process, which shows what runs have changed since.
_FIRST_MEMORIES: dict[Any, Memory] = {}


class OwnPart:
    """`target` is the user's function, or what their class or factory made for this run."""

    def __init__(
        self, setting: str, path: str, target: Any, options: Mapping[str, Any], is_new: bool
    ) -> None:
        self.setting, self.path, self.target, self._options = setting, path, target, options
        self.has_warned = False
        self.memory = Memory(target, path.partition(":")[0].partition(".")[0], is_shared=not is_new)
        # The name of an object from Python changes with its state, so it is known by its identity.
        key = (path, id(type(target))) if is_new else id(target)
        self.first_memory = _FIRST_MEMORIES.setdefault(key, self.memory)

    @classmethod
    def function(
        cls, setting: str, path: str, arguments: tuple[str, ...], options: Mapping[str, Any], seed: int
    ) -> "OwnPart":
        """A function takes the options in each call. A class takes them once, and its object is called."""
        found = import_callable(path, setting)
        if isinstance(found, type) and any("__call__" in vars(kind) for kind in found.__mro__):
            part = cls.made_by(setting, path, options, seed)
            check_arguments(part.target, path, setting, arguments, {})
            return part
        check_arguments(found, path, setting, arguments, options)
        return cls(setting, path, found, options, is_new=False)

    @classmethod
    def made_by(cls, setting: str, path: str, options: Mapping[str, Any], seed: int) -> "OwnPart":
        with seeded_globals(seed, f"building {setting}"):
            return cls(setting, path, call_user_function(path, setting, options), {}, is_new=True)

    def __call__(self, *arguments: Any) -> Any:
        with self.errors():
            return self.target(*arguments, **self._options)

    def errors(self) -> Any:
        return explained_user_errors(self.path, self.setting)

    def refuse(self, fault: str) -> UserError:
        return UserError(f"{self.setting} is {self.path!r}, which {fault}")


def saved_memories(parts: Iterable[OwnPart]) -> Arrays:
    """For a checkpoint."""
    arrays: Arrays = {}
    for part in parts:
        own = part.memory.saved()
        saved = Saved.of(own)
        part.first_memory.was_changed_by_a_run |= bool(saved.shared)
        if saved.refusal and not part.has_warned:
            part.memory.refusal, part.has_warned = saved.refusal, True
            message = f"This run cannot be resumed: {part.setting} {saved.refusal}."
            warnings.warn(message, RunWarning, stacklevel=2)
        arrays |= {f"{part.setting}/{name}": array for name, array in own.items()}
    return arrays


def memories_in(arrays: Arrays) -> dict[str, Arrays]:
    """A checkpoint's arrays, by the setting of their part."""
    memories: dict[str, Arrays] = {}
    for key, array in arrays.items():
        setting, _, name = key.partition("/")
        memories.setdefault(setting, {})[name] = array
    return memories


def why_not_resumable(arrays: Arrays) -> str | None:
    refusals = {setting: Saved.of(own).refusal for setting, own in memories_in(arrays).items()}
    return next((f"{setting} {refusal}" for setting, refusal in refusals.items() if refusal), None)


def restore_memories(parts: Iterable[OwnPart], arrays: Arrays) -> None:
    memories = memories_in(arrays)
    for part in (part for part in parts if part.setting in memories):
        try:
            part.memory.restore(memories[part.setting])
        except Exception as error:  # the user's code may have changed in any way
            raise part.refuse(
                f"no longer fits the state that it had at the checkpoint ({type(error).__name__}: {error}). "
                "Put its code back, or start a new run."
            ) from error


def warn_of_leftovers(parts: Iterable[OwnPart]) -> None:
    for part in parts:
        first = part.first_memory
        if first.was_changed_by_a_run and (left := first.changes(shared_only=True)):
            warnings.warn(
                f"{part.setting} starts with what an earlier run left in {', '.join(left)}. If that affects "
                "its answers, give a class, of which each run makes a new object.",
                RunWarning,
                stacklevel=2,
            )


def forget_earlier_runs() -> None:
    """For a process that does one run after another, each of which must start afresh."""
    while _FIRST_MEMORIES:
        _FIRST_MEMORIES.popitem()[1].forget()

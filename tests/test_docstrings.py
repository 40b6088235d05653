"""Every public class and function documents its arguments, and has an example that runs."""

import doctest
import inspect

import pytest

import allocator
import fl_sim
import strategies


def public_objects():
    for package in (allocator, strategies, fl_sim):
        for name in package.__all__:
            found = getattr(package, name)
            if inspect.isclass(found) or inspect.isfunction(found):
                yield pytest.param(found, id=f"{package.__name__}.{name}")


def public_callables(owner):
    """The object itself, and the public methods that it defines."""
    yield owner
    for name in vars(owner) if inspect.isclass(owner) else ():
        is_inherited = any(hasattr(base, name) for base in owner.__mro__[1:])
        if not name.startswith("_") and not is_inherited and callable(getattr(owner, name)):
            yield getattr(owner, name)


@pytest.mark.parametrize("public", list(public_objects()))
def test_each_argument_is_documented(public):
    for function in public_callables(public):
        text = function.__doc__ or ""
        names = set(inspect.signature(function).parameters) - {"self", "args", "kwargs"}
        assert text and not {name for name in names if name not in text and name[0] != "_"}, function


@pytest.mark.parametrize("public", list(public_objects()))
def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = [test for test in doctest.DocTestFinder().find(public, globs={}) if test.examples]
    assert any(test.name == public.__name__ for test in examples), "It has no example."
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not any(runner.run(test).failed for test in examples)

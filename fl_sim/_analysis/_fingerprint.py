"""Fingerprint a user's function from its source files, without running them."""

import ast
import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

# Each module's name, with a digest of what counts in it.
Fingerprint = dict[str, str]

_DIGEST_CHARACTERS = 16
_IMPORTERS = {"import_module", "__import__"}
# With these, code can reach a definition that it never names.
_INDIRECT = _IMPORTERS | {
    *("globals", "locals", "vars", "eval", "exec", "getattr", "attrgetter", "getmembers", "modules"),
    *("__dict__", "__globals__", "__getattr__", "__subclasses__", "__init_subclass__", "metaclass"),
}


class Source(NamedTuple):
    path: Path
    content: bytes


# Gives a module of the user's by its name, and None for any other.
FindSource = Callable[[str], Source | None]


def fingerprint(import_path: str, find: FindSource) -> Fingerprint:
    """Of the named module and those that it imports, however indirectly. Comments and layout do not count.

    Nor do the named module's other functions and classes, where it is plain that this one never uses them.
    So a method can share a file with a model, and an edit to the method leaves the training valid.
    """
    module, _, attribute = import_path.partition(":")
    digests, mentioned = _walk(module, find, attribute.partition(".")[0])
    return _walk(module, find, None)[0] if mentioned & _INDIRECT else digests


def _walk(named: str, find: FindSource, only: str | None) -> tuple[Fingerprint, set[str]]:
    """The digests, and every name in the code that they cover."""
    digests: Fingerprint = {}
    mentioned: set[str] = set()
    waiting = list(_with_parents(named))
    while waiting:
        module = waiting.pop()
        if module in digests or (source := find(module)) is None:
            continue
        try:
            tree = ast.parse(source.content)
        except (SyntaxError, ValueError):  # such as a compiled module
            digests[module] = _digest(source.content)
            continue
        if only and module == named:
            tree.body = _needed(tree.body, only)
        digests[module] = _digest(ast.unparse(tree).encode(errors="backslashreplace"))
        mentioned |= _names([tree])
        package = module if source.path.stem == "__init__" else module.rpartition(".")[0]
        imported = set(_imports(tree, package))
        if only and named in imported:  # the importer may use any part of it
            return _walk(named, find, None)
        waiting += [parent for name in imported for parent in _with_parents(name)]
    return dict(sorted(digests.items())), mentioned


def _needed(body: list[ast.stmt], name: str) -> list[ast.stmt]:
    """All that runs on import, and the definitions that this or `name` leads to."""
    unused = {node: defined for node in body if (defined := _inert_definition(node))}
    wanted = {name} | _names(node for node in body if node not in unused)
    while found := [node for node, defined in unused.items() if defined in wanted]:
        wanted |= _names(found)
        unused = {node: defined for node, defined in unused.items() if node not in found}
    return [node for node in body if node not in unused]


def _inert_definition(node: ast.stmt) -> str | None:
    """The name of a function or class whose definition does nothing but bind that name."""
    if not isinstance(node, ast.FunctionDef | ast.ClassDef) or node.decorator_list:
        return None
    if node.name.startswith("__"):  # Python calls these by itself
        return None
    if isinstance(node, ast.FunctionDef):
        executed: list[ast.AST] = [node.args]
    else:
        executed = [*node.bases, *(part for part in node.body if not _inert_method(part))]
    return None if _has_call(executed) else node.name


def _inert_method(node: ast.stmt) -> bool:
    return isinstance(node, ast.FunctionDef) and not _has_call([node.args, *node.decorator_list])


def _has_call(nodes: Iterable[ast.AST]) -> bool:
    return any(isinstance(part, ast.Call) for node in nodes for part in ast.walk(node))


def _names(nodes: Iterable[ast.AST]) -> set[str]:
    names = set()
    for part in (part for node in nodes for part in ast.walk(node)):
        match part:
            case ast.Attribute(attr="eval" | "modules", value=owner) if ast.unparse(owner) != "sys":
                pass  # a torch model's methods
            case ast.Name(id=name) | ast.Attribute(attr=name) | ast.alias(name=name):
                names.add(name)
            case ast.FunctionDef(name=name) | ast.keyword(arg=str(name)):
                names.add(name)
            case ast.Constant(value=str(text)):
                names.add(text.rpartition(":")[2])
    return names


def _imports(tree: ast.Module, package: str) -> Iterator[str]:
    """Whatever may be a module, including those imported inside functions."""
    for node in ast.walk(tree):
        with suppress(ImportError):  # a relative import that leads nowhere
            match node:
                case ast.Import(names=aliases):
                    yield from (alias.name for alias in aliases)
                case ast.ImportFrom(module=module, names=aliases, level=level):
                    base = resolve_name("." * level + (module or ""), package)
                    yield from (base, *(f"{base}.{alias.name}" for alias in aliases))
                case ast.Call(func=called, args=[ast.Constant(value=str(name)), *_]):
                    if _names([called]) & _IMPORTERS:
                        yield resolve_name(name, package)
                case ast.Assign(targets=[ast.Name(id="__all__")], value=listed):  # `import *` loads these
                    yield from (f"{package}.{name}" for name in _names([listed]))


def _with_parents(module: str) -> Iterator[str]:
    parts = module.split(".")
    return (".".join(parts[:end]) for end in range(1, len(parts) + 1))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_CHARACTERS]

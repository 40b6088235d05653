"""The folders stay small, say what they are for, and are all on the map."""

import ast

import pytest

from tests.loopback import ROOT

MAX_MODULES = 15
PACKAGES = ("allocator", "strategies", "fl_sim")


def folders(*roots):
    return sorted({path.parent.relative_to(ROOT) for root in roots for path in (ROOT / root).rglob("*.py")})


@pytest.mark.parametrize("folder", folders(*PACKAGES, "tests"), ids=str)
def test_no_folder_is_crowded(folder):
    assert len(list((ROOT / folder).glob("*.py"))) <= MAX_MODULES


@pytest.mark.parametrize("folder", folders(*PACKAGES), ids=str)
def test_each_folder_says_what_belongs_there(folder):
    assert ast.get_docstring(ast.parse((ROOT / folder / "__init__.py").read_text(encoding="utf-8")))
    if len(folder.parts) == 2:
        assert f"`{folder.name}`" in (ROOT / "docs/architecture.md").read_text(encoding="utf-8")

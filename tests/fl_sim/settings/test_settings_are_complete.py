"""The settings model, Flower's run configuration, the manual and the examples stay in step."""

import re
import tomllib

import pytest

from fl_sim._settings._settings_io import DEFAULTS, flatten, load_settings
from tests.loopback import ROOT


def test_flwr_run_offers_every_setting_with_its_default():
    offered = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    assert flatten(offered) == DEFAULTS | {"engine": "flower"}


def test_the_manual_lists_every_setting_with_its_default():
    rows = re.findall(
        r"^\| `([a-z0-9.-]+)` \| (?:`(.*?)`|unset) \|", (ROOT / "docs/settings.md").read_text(), re.M
    )
    assert sorted(key for key, _ in rows) == sorted(DEFAULTS)
    assert load_settings(None, dict(rows)).flat() == DEFAULTS


@pytest.mark.parametrize("name", ["paper", "fading", "cnn"])
def test_the_examples_load(name):
    assert load_settings(ROOT / f"runs/{name}.toml").name == name

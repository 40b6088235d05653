"""The options of own parts, as settings."""

import pytest

from fl_sim._base._errors import UserError
from fl_sim._settings._settings_io import DEFAULTS, load_settings, parse_assignments, to_toml, updated


def test_options_keep_their_types_through_set_and_a_file(tmp_path):
    texts = ["k=3", "top-share=.5", "isOn=true", "widths=[1, 2]", "mode=none", "tag='3'"]
    settings = load_settings(None, parse_assignments(f"selection.options.{text}" for text in texts))
    expected = {"k": 3, "top_share": 0.5, "isOn": True, "widths": [1, 2], "mode": "none", "tag": "3"}
    assert settings.selection.options == expected and isinstance(settings.selection.options["k"], int)
    (tmp_path / "a.toml").write_text(to_toml(settings.flat()))
    assert load_settings(tmp_path / "a.toml") == settings
    assert updated(settings, {f"selection.options.{name}": "" for name in expected}).flat() == DEFAULTS


@pytest.mark.parametrize(
    "values", [{"model.options": 3}, {"model.options.a.b": 3}, {"model.options.a": object()}]
)
def test_what_is_no_keyword_argument_is_refused(values):
    with pytest.raises(UserError, match=r"model\.options.*Give"):
        load_settings(None, values)

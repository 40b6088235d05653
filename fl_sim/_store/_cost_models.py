"""The name of a run's cost model, in its summary and in words."""

from collections.abc import Mapping
from typing import Any

from fl_sim._settings._settings import Settings
from strategies import Fleet
from strategies._internal import cost_model

COST_MODELS = {
    "paper": "the paper's (Zhou et al.)",
    "phones": "phones (curves fitted to measured CPUs and modems)",
    "measured": "measured (from your hardware files)",
    "mixed": "mixed (several kinds of hardware, or costs that you added)",
}


def cost_model_of(settings: Settings, fleet: Fleet) -> str:
    name, radio = cost_model(fleet), settings.radio
    has_real_radio = radio.downlink or radio.rate_efficiency < 1.0 or radio.max_bits_per_hz is not None
    return "mixed" if name == "paper" and has_real_radio else name


def cost_model_sentence(summary: Mapping[str, Any]) -> str:
    """Runs of format 1 have no `cost_model`, and had only the paper's."""
    return f"Cost model: {COST_MODELS[summary.get('cost_model', 'paper')]}."

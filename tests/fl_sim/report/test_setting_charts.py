"""Results against a swept setting, and reports on runs with a user's own metric or options."""

import itertools
import math
from dataclasses import replace

import pandas as pd
import pytest
from matplotlib.figure import Figure

from fl_sim import cost_to_accuracy, load_run, load_runs
from fl_sim._base._errors import UserError
from fl_sim._report._comparison_page import comparison_page
from fl_sim._report._run_page import run_page
from fl_sim._report._write import write_report
from fl_sim._store._runs import read_sweep
from fl_sim._study._hparams import write_hparams
from fl_sim._study._terminal import print_summary
from tests.fl_sim.stored_runs import store_run, store_sweep

T_1 = math.tan(0.475 * math.pi)
BANDWIDTH = "radio.bandwidth-mhz"


def parts(page, kind):
    return {part.name: part for section in page.sections for part in getattr(section, kind)}


def drawn(page, name):
    figure = Figure()
    parts(page, "charts")[name].draw(figure)
    return figure


def lines(axes):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_linestyle() != "None"]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.fixture
def like(tmp_path):
    """Runs that share one folder's rounds, each with settings and a summary of its own."""
    run = load_run(store_run(tmp_path / "run", [5.0, 2.345, 3.0]))
    return lambda settings, **summary: replace(
        run, settings=run.settings | settings, summary=run.summary | summary
    )


def test_each_method_has_a_line_against_the_bandwidth(tmp_path):
    # A round costs 20 J / MHz, twice that for zhou2022, and three times as much with seed 1.
    cells = []
    for mhz, (method, factor), seed in itertools.product(
        (20, 1, 5), (("optimal", 1), ("zhou2022", 2)), (0, 1)
    ):
        cells.append({"folder": f"{mhz}{method}{seed}"})
        settings = {BANDWIDTH: mhz, "allocation.method": method, "seed": seed}
        store_run(tmp_path / cells[-1]["folder"], settings=settings, energies_j=[20 / mhz * factor * 3**seed])
    page = comparison_page(load_runs(store_sweep(tmp_path, cells)), [read_sweep(tmp_path)], [0.8], tmp_path)
    figure = drawn(page, "energy-by-radio-bandwidth-mhz")
    (axes,) = figure.axes
    assert lines(axes) == [[[1, 120], [5, 24], [20, 6]], [[1, 240], [5, 48], [20, 12]]]
    assert legend(figure) == ["optimal", "zhou2022"] and axes.get_xscale() == axes.get_yscale() == "log"
    assert axes.collections[0].get_segments()[2][1].tolist() == pytest.approx([20, 6 + 3 * T_1])
    for name, first in (("energy-80", 80), ("time", 6), ("time-80", 4), ("accuracy", 90)):
        assert lines(drawn(page, f"{name}-by-radio-bandwidth-mhz").axes[0])[0][0] == [1, first]
    exact = parts(page, "tables")["totals-by-radio-bandwidth-mhz"].exact
    assert exact[["line", BANDWIDTH, "energy_j"]].iloc[4].tolist() == ["zhou2022", 5, 48]
    assert not page.warnings


def test_a_derived_setting_is_warned_of_and_does_not_break_the_line(tmp_path):
    cells = [{"folder": str(devices), "settings": {"fleet.devices": devices}} for devices in (2, 4)]
    for devices in (2, 4):
        settings = {"data.samples-per-device": 800 // devices}
        store_run(tmp_path / str(devices), [0.0], settings, energies_j=[1.0] * devices)
    page = write_report([store_sweep(tmp_path, cells)], tmp_path).read_text(encoding="utf-8")
    assert "400 with fleet.devices=2; 200 with fleet.devices=4" in page
    assert "Along each line, data.samples-per-device changes too" in page
    table = pd.read_csv(tmp_path / "tables/totals-by-fleet-devices.csv")
    assert table[["line", "fleet.devices", "energy_j"]].to_numpy().tolist() == [
        ["optimal", 2, 2],
        ["optimal", 4, 4],
    ]
    assert (tmp_path / "figures/energy-by-fleet-devices.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_cut_short_leaves_a_gap_and_an_unset_value_stands_apart(like, tmp_path):
    runs = [like({"allocation.deadline-s": value}) for value in ("", 1.0, 2.0, 3.0)]
    runs.append(like({"allocation.deadline-s": 2.0, "seed": 1}, status="diverged"))
    (axes,) = drawn(comparison_page(runs, [], [0.5], tmp_path), "energy-by-allocation-deadline-s").axes
    (first, gap, last), (unset,) = lines(axes)
    assert (first, last) == ([1, 12], [3, 12]) and math.isnan(gap[1])
    assert axes.get_xscale() == "linear" and axes.xaxis.get_major_formatter()(unset[0]) == "unset"


def test_many_lines_get_a_panel_for_each_value_of_the_other_axis(like, tmp_path):
    methods = ["optimal", "zhou2022", "comm-only"]
    keys = ("allocation.method", "allocation.energy-weight", BANDWIDTH)
    points = itertools.product(methods, (0.1, 0.5, 0.9), (1.0, 2.0))
    page = comparison_page([like(dict(zip(keys, p, strict=True))) for p in points], [], [0.5], tmp_path)
    figure = drawn(page, "time-by-radio-bandwidth-mhz")
    assert [(axes.get_title(), len(lines(axes))) for axes in figure.axes] == [
        (f"energy-weight={weight}", 3) for weight in (0.1, 0.5, 0.9)
    ]
    assert legend(figure) == methods


def test_runs_may_have_options_that_others_lack(like, tmp_path):
    own = {"selection.name": "mine:top", "selection.options.shares": [1, 2]}
    runs = [like({}), *(like(own | {"selection.options.k": k}) for k in (2, 4))]
    labels = cost_to_accuracy(runs, [0.5])["label"].tolist()
    assert labels[0] == "selection=all" and labels[2].endswith("selection.k=4")
    page = comparison_page(runs, [], [0.5], tmp_path)
    assert [[2, 12], [4, 12]] in lines(drawn(page, "energy-by-selection-options-k").axes[0])
    assert ("selection.options.k", "2", "unset") in parts(run_page(runs[1], []), "tables")["settings"].rows


def test_an_own_metric_keeps_its_name_direction_and_range(like, tmp_path, capsys):
    metric = {"name": "rmse", "higher_is_better": False}
    runs = [like({BANDWIDTH: mhz}, metric=metric) for mhz in (1.0, 2.0)]
    costs = cost_to_accuracy(runs[:1], [-1, 2.5, 7])
    assert costs[["metric", "target", "reached"]].to_numpy().tolist() == [
        ["rmse", 7, 1],
        ["rmse", 2.5, 1],
        ["rmse", -1, 0],
    ]
    assert costs["rounds"][:2].tolist() == [1, 2]
    assert cost_to_accuracy(runs[:1])["target"].tolist() == [2.35]

    page = comparison_page(runs, [], [2.5], tmp_path)
    assert "at or below rmse 2.5" in parts(page, "tables")["cost-2.5"].caption
    for shown, name, last in (
        (page, "accuracy-by-radio-bandwidth-mhz", 3.0),
        (page, "accuracy-energy", 3.0),
        (run_page(runs[0], []), "accuracy-time", 3.0),
    ):
        (axes,) = drawn(shown, name).axes
        assert axes.get_ylabel() == "Test rmse" and lines(axes)[0][-1][1] == last < axes.get_ylim()[1]

    print_summary(tmp_path, [], runs, [2.5], 1)
    printed = capsys.readouterr().out
    assert "rmse" in printed and "%" not in printed
    write_hparams(tmp_path / "hparams", runs[:1], [2.5], 1)
    (events,) = (tmp_path / "hparams/run").iterdir()
    assert b"energy_j to rmse 2.5" in events.read_bytes() and b"accuracy" not in events.read_bytes()


def test_different_metrics_share_no_target_and_no_axis(like, tmp_path):
    runs = [like({}), like({"seed": 1}, metric={"name": "rmse", "higher_is_better": False})]
    with pytest.raises(UserError, match="different metrics"):
        cost_to_accuracy(runs, [0.5])
    page = comparison_page(runs, [], [0.5], tmp_path)
    assert [section.title for section in page.sections[:2]] == ["Accuracy", "rmse"]
    assert len(parts(page, "charts")) == 4 and "no target is priced" in page.warnings[0]

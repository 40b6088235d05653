import base64
import csv
import math
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

from fl_sim._analysis._groups import group_runs
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._cli._main import app
from fl_sim._report._charts._cell_chart import cell_chart
from fl_sim._report._charts._cost_charts import on_frontier
from fl_sim._report._charts._curve_charts import curve_charts, group_curves
from fl_sim._report._charts._run_charts import bandwidth_chart, timeline_chart
from fl_sim._report._charts._series import join_groups
from fl_sim._report._comparison_page import comparison_page
from fl_sim._report._table_files import latex_text
from fl_sim._report._usage import device_usage, fullest_round, jain_index, lorenz_curve
from fl_sim._report._wording import lower_bound, number, with_interval
from fl_sim._report._write import write_report
from fl_sim._store import _csv_chunks
from fl_sim._store._runs import load_run, load_runs
from strategies import Fleet
from tests.fl_sim.stored_runs import store_run, store_sweep

NAME = "<b>x</b> & 50%_a"
DOLLARS = r"_a $\b$ c"
FORMULA = "=1+1"
DASH = "\N{EN DASH}"


class Report(HTMLParser):
    """A page as its reader sees it: its text, the cells of each table and the words in each figure."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.addresses, self.tables, self.figures = "", set(), [], {}, {}
        self._in_cell = False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.addresses += [attrs[key] for key in ("src", "href") if key in attrs]
        if tag == "figure":
            self._name = attrs["id"].partition("-")[2]
        elif tag == "img":
            picture = ElementTree.fromstring(base64.b64decode(attrs["src"].partition(",")[2]))
            self.figures[self._name] = [text.text for text in picture.findall(".//{*}text")]
        elif tag == "tr":
            self.tables.setdefault(self._name, []).append([])
        elif tag in ("td", "th"):
            self.tables[self._name][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.tables[self._name][-1][-1] += data


def drawn(chart):
    figure = Figure()
    chart.draw(figure)
    return figure.axes[0]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A round costs 4 J and 2 s, or 1 J and 5 s for DOLLARS. FORMULA's second seed diverges."""
    folder = tmp_path_factory.mktemp("study")
    frugal = {"energies_j": (0.5, 0.5), "round_s": 5.0}
    store_run(folder / "0", [0.5, 0.9], {"seed": 0})
    store_run(folder / "1", [0.5, 0.6, 0.7, 0.9], {"seed": 1})
    store_run(folder / "2", [0.5, 0.9], {"seed": 0, "compression.bits": 8}, **frugal)
    store_run(folder / "3", [0.5, 0.9], {"seed": 1, "compression.bits": 8}, **frugal)
    store_run(folder / "4", [0.9], {"seed": 0, "compression.bits": 2})
    store_run(folder / "5", [0.1, 0.1], {"seed": 1, "compression.bits": 2}, status="diverged")
    labels = [NAME, NAME, DOLLARS, DOLLARS, FORMULA, FORMULA, "lost"]
    cells = [{"folder": str(index), "label": label} for index, label in enumerate(labels)]
    cells[5] |= {"status": "failed", "error": "it <diverged>"}
    cells[6] |= {"status": "failed", "error": "out of memory"}
    write_report([store_sweep(folder, cells, targets=[0.9])], folder)
    return folder


def test_the_cost_table_matches_a_hand_calculation(study):
    # Rounds 2 and 4: the mean is 3, its standard error 1, and t is 12.706.
    assert Report(study / "report.html").tables["cost-90"][1:] == [
        [NAME, "2 of 2", "12.0 ± 50.8", "6.00 ± 25.41", "3.00 ± 12.71", "0 of 2", "yes"],
        [DOLLARS, "2 of 2", "2.00 ± 0.00", "10.0 ± 0.0", "2.00 ± 0.00", "0 of 2", "yes"],
        [FORMULA, "1 of 2", "> 6.00", "> 3.00", "> 1.50", "0 of 2", ""],
    ]
    with (study / "tables/cost-90.csv").open(newline="", encoding="utf-8") as file:
        first, _, last = csv.DictReader(file)
    assert float(first["rounds_ci95"]) == pytest.approx(math.tan(0.475 * math.pi), rel=1e-9)
    assert (first["label"], last["label"], last["energy_j"]) == (NAME, "'=1+1", "")


def test_names_appear_as_typed(study):
    report = Report(study / "report.html")
    assert "b" not in report.tags
    assert report.figures.keys() == {"accuracy-energy", "accuracy-time", "cost-90", "pareto-90"}
    assert all({NAME, DOLLARS} <= set(words) for words in report.figures.values())
    row = r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} \& 50\%\_a & 2 of 2 & 12.0 $\pm$ 50.8"
    assert row in (study / "tables/cost-90.tex").read_text(encoding="utf-8")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX")
def test_latex_prints_names_as_typed(study, tmp_path):
    awkward = "[a]*{b}#c--d"
    inputs = "".join(f"\\input{{{path.name}}}\n\n" for path in (study / "tables").glob("*.tex"))
    shutil.copytree(study / "tables", tmp_path, dirs_exist_ok=True)
    body = inputs + latex_text(f"{awkward} ~^|`'\"\n\\")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, text=True)
    # LaTeX's default fonts draw an underscore as a rule, which is not text.
    assert NAME.partition("_")[0] in text
    assert awkward in text


def test_failures_and_differences_show(study):
    report = Report(study / "report.html")
    assert [row[-1] for row in report.tables["unfinished"][1:]] == ["it <diverged>", "out of memory"]
    assert "2 failed cells and 0 pending. Of these, 1 left no run" in report.text
    assert "different data" not in report.text
    assert report.tables["settings"] == [
        ["Group", "compression.bits", "Seeds"],
        [NAME, "32", "0, 1"],
        [DOLLARS, "8", "0, 1"],
        [FORMULA, "2", "0, 1"],
    ]


def test_the_page_needs_no_network_and_links_all_its_files(study):
    links = {link for link in Report(study / "report.html").addresses if not link.startswith(("data:", "#"))}
    files = [path for folder in ("figures", "tables") for path in (study / folder).iterdir()]
    assert links == {path.relative_to(study).as_posix() for path in files}
    assert {path.suffix for path in files} == {".pdf", ".png", ".csv", ".tex"}


def test_one_run_gets_a_page_alone_and_no_torch(tmp_path):
    folder = store_run(
        tmp_path / "a", settings={"name": NAME}, energies_j=(1, 3, 0), names=[DOLLARS, "007", "c"]
    )
    script = (
        "import sys, pathlib, fl_sim._report._write as r; folder = pathlib.Path(sys.argv[1]);"
        "r.write_report([folder], folder, targets=[0.8, 0.95]); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, folder], check=True)
    report = Report(folder / "report.html")
    assert not (folder / "figures").exists()
    assert report.tables["cost-to-accuracy"][1:] == [
        [NAME, "80%", "yes", "8.00", "4.00", "2", "no"],
        [NAME, "95%", "no", "> 12.0", "> 6.00", "> 3", "no"],
    ]
    assert report.tables["totals"][1:] == [
        ["Energy (J)", "12.0", "60.0", "80.0%"],
        ["Energy of computing (J)", "9.00", DASH, DASH],
        ["Energy of uploading (J)", "3.00", DASH, DASH],
        ["Time (s)", "6.00", "3.00", "-100.0%"],
    ]
    # 4^2 / (3 * 10) with the idle device, and 4^2 / (2 * 10) without.
    assert "Jain's index 0.533" in report.figures["fairness"]
    assert "the index is 0.800" in report.text
    assert {DOLLARS, "007", "Time into the round (s)"} <= set(report.figures["timeline"])


def test_the_command_writes_files_and_leaves_none_stale(tmp_path):
    folder = store_run(tmp_path / "a")
    (folder / "figures").mkdir()
    for name in ("cost-50.pdf", "mine.pdf"):
        (folder / "figures" / name).write_text("old")
    (folder / "report.html").write_text('<a href="figures/cost-50.pdf">PDF</a>')
    result = CliRunner().invoke(app, ["report", str(folder), "--target", "0.8"])
    assert result.exit_code == 0, result.exception
    assert (folder / "figures/timeline.pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv(folder / "tables/cost-to-accuracy.csv")["energy_j"].tolist() == [8.0]
    assert (folder / "figures/mine.pdf").exists()
    assert not (folder / "figures/cost-50.pdf").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a", "missing", "--out", "new"], "not a run folder"),
        (["a", "--target", "90", "--out", "new"], "0.9 for 90%"),
        (["a", "b", "--out", "b"], "never overwritten"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    store_run(tmp_path / "a")
    store_run(tmp_path / "b")
    before = set(tmp_path.rglob("*"))
    error = CliRunner().invoke(app, ["report", *arguments]).exception
    assert isinstance(error, UserError)
    assert message in str(error)
    assert set(tmp_path.rglob("*")) == before


def test_folders_with_nothing_to_draw_still_get_a_page(tmp_path):
    run = store_run(tmp_path / "a", [], status="running")
    assert "unfinished" in Report(write_report([run], run)).text
    sweep = store_sweep(tmp_path / "s", [{"folder": "x", "status": "failed", "error": "no luck"}], [0.9])
    assert "no luck" in Report(write_report([sweep], sweep)).text


def test_a_failure_to_draw_does_not_fail_the_run(tmp_path):
    from fl_sim._simulation._runner import finish_run

    folder = store_run(tmp_path / "a")
    (folder / "devices.csv").unlink()
    with pytest.warns(RunWarning, match="fl-sim report"):
        finish_run(folder)


def test_a_diverged_run_gets_its_report(tmp_path):
    from fl_sim._simulation._runner import finish_run

    folder = store_run(tmp_path / "a", status="diverged")
    with pytest.raises(UserError, match="diverged"):
        finish_run(folder)
    assert "stopped because training diverged" in Report(folder / "report.html").text


@pytest.mark.parametrize("other", [{"settings": {"data.name": "mnist"}}, {"checksum": "12345678"}])
def test_different_data_is_warned_of(tmp_path, other):
    runs = load_runs(store_run(tmp_path / "a"), store_run(tmp_path / "b", **other))
    (warning,) = comparison_page(runs, [], [], tmp_path).warnings
    assert "different data" in warning


def test_bands_compare_seeds_at_equal_cost(tmp_path):
    # Accuracy is cost / 40 for one seed and cost / 20 for the other, which spends half as much a round.
    fast = store_run(tmp_path / "a", [0.1, 0.2, 0.3, 0.4], {"seed": 0}, energies_j=(2, 2))
    slow = store_run(tmp_path / "b", [0.1, 0.2, 0.3, 0.4], {"seed": 1}, energies_j=(1, 1))
    (curve,) = group_curves(group_runs(load_runs(fast, slow))[0], "energy_j")
    assert curve.cost[[0, -1]] == pytest.approx([4, 8])
    assert curve.accuracy == pytest.approx(curve.cost * 3 / 80)
    assert curve.half_width == pytest.approx(math.tan(0.475 * math.pi) * curve.cost / 80)


def test_the_frontier_keeps_ties_and_drops_the_beaten_and_the_missed():
    points = [(1, 5), (2, 2), (2, 2 + 1e-13), (2, 3), (6, 2), (math.nan, math.nan), (7, 1)]
    found = on_frontier(pd.DataFrame(points, columns=["energy_j", "time_s"]))
    assert found.tolist() == [True, True, True, False, False, False, True]


def test_each_methods_weights_form_a_line(tmp_path):
    methods = ["zhou2022", "optimal", "comm-only", "comp-only"]
    folders = [
        store_run(tmp_path / f"{m}{w}", settings={"allocation.method": m, "allocation.energy-weight": w})
        for w in (0.9, 0.1, 0.5)
        for m in methods
    ]
    runs = load_runs(*folders)
    key, lines = join_groups(group_runs(runs))
    assert [line.label for line in lines] == methods
    assert all([group.settings[key] for group in line.groups] == [0.1, 0.5, 0.9] for line in lines)
    figure = Figure()
    curve_charts(group_runs(runs))[0].draw(figure)
    assert [(axes.get_title(), len(axes.lines)) for axes in figure.axes] == [(m, 3) for m in methods]


def test_fairness_by_hand():
    energy_j = np.array([3.0, 0.0, 1.0, 4.0])
    assert jain_index(energy_j) == pytest.approx(64 / (4 * 26))
    assert jain_index(np.full(5, 1e-200)) == 1
    assert np.array(lorenz_curve(energy_j)).tolist() == [[0, 0.25, 0.5, 0.75, 1], [0, 0, 0.125, 0.5, 1]]


def test_a_large_fleet_adds_up_over_chunks_and_keeps_its_extremes(tmp_path, monkeypatch):
    monkeypatch.setattr(_csv_chunks, "CHUNK_BYTES", 20_000)
    energies_j = [1.0] * 333 + [1001.0] + [1.0] * 666
    run = load_run(store_run(tmp_path / "a", energies_j=energies_j))
    assert device_usage(run).energy_j.tolist() == [3 * energy_j for energy_j in energies_j]
    rows = fullest_round(run)
    assert rows["device_index"].tolist() == list(range(1000))
    rows.loc[500, ["time_s", "upload_time_s"]] += 7.0
    for chart, longest in ((timeline_chart(rows, None), 9.0), (bandwidth_chart(rows, 20e6), 10.01)):
        bars = drawn(chart).collections[-1].get_paths()
        assert len(bars) == 100
        assert max(bar.vertices[:, 0].max() for bar in bars) == pytest.approx(longest)


def test_the_map_shows_the_runs_own_fleet(tmp_path):
    run = load_run(store_run(tmp_path / "a", settings={"seed": 7, "fleet.radius-m": 90.0}, energies_j=(3, 1)))
    (dots,) = drawn(cell_chart(run, device_usage(run))).collections
    assert dots.get_offsets().tolist() == Fleet.random(2, seed=7, radius_m=90.0).position_m[::-1].tolist()
    assert dots.get_array().tolist() == [3, 9]


@pytest.mark.parametrize(
    ("key", "content", "title", "places"),
    [
        ("fleet.file", "distance_m\n30\n40\n", r"Distance.*\(m\)", [30, 40]),
        ("fleet.file", "gain_db\n-95\n-105\n", r"gain \(dB\)", [-95, -105]),
        ("radio.trace", "round,device,gain_db\n1,0,-90\n1,1,-100\n", r"gain \(dB\)", [-90, -100]),
    ],
)
def test_no_map_is_made_up(tmp_path, key, content, title, places):
    (tmp_path / "given.csv").write_text(content)
    run = load_run(store_run(tmp_path / "a", settings={key: str(tmp_path / "given.csv")}))
    axes = drawn(cell_chart(run, device_usage(run)))
    assert re.search(title, axes.get_xlabel())
    assert np.allclose(axes.collections[0].get_offsets(), np.column_stack([places, [3, 9]]))


def test_rounding():
    values = (0.012345, 0.9996, 99.96, 123456.7, 1.234e-7, math.nan)
    assert [*map(number, values)] == ["0.0123", "1.00", "100", "123,457", "1.23e-07", DASH]
    assert with_interval(1234.5, 56.7) == "1,234 ± 57"
    assert [*map(lower_bound, (1.239, 0.3, 0.0))] == ["> 1.23", "> 0.300", DASH]


def test_a_held_cost_stands_beside_its_first_touch_and_a_lost_target_is_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr("fl_sim._report._write.render", lambda chart, formats: {"svg": b"<svg/>"})
    histories = {
        "steady": [0.9, 0.9, 0.9],
        "late": [0.9, 0.1, 0.9, 0.9],
        "lucky": [0.1, 0.9, 0.1],
        "cut": [0.1, 0.9],
    }
    cells = [{"folder": f"{label}{seed}", "label": label} for label in histories for seed in (0, 1)]
    for cell in cells:
        store_run(tmp_path / cell["folder"], histories[cell["label"]], {"seed": int(cell["folder"][-1])})
    store_sweep(tmp_path, cells, targets=[0.9])
    assert CliRunner().invoke(app, ["report", str(tmp_path), "--hold-rounds", "2"]).exit_code == 0
    report = Report(tmp_path / "report.html")
    header, *rows = report.tables["cost-90"]
    shown = [header.index(title) for title in ("Held", "Energy (J)", "First touch (J)", "Lost")]
    assert [[row[column].partition(" ±")[0] for column in shown] for row in rows[:3]] == [
        ["2 of 2", "8.00", "4.00", "0 of 2"],
        ["2 of 2", "16.0", "4.00", "2 of 2"],
        ["0 of 2", "> 12.0", "8.00", "2 of 2"],
    ]
    assert [row[:5] for row in report.tables["paired-90"][1:]] == [
        ["late", "steady", "8.00 ± 0.00", "2.00", "0 of 2"]
    ]
    assert "ended short of it: lucky (2 of 2 runs)." in report.text
    assert "not yet held it for 2 rounds: cut." in report.text


def test_one_run_is_priced_at_the_hold_that_it_stops_at_and_a_lost_target_is_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr("fl_sim._report._write.render", lambda chart, formats: {"svg": b"<svg/>"})
    store_run(tmp_path / "a", [0.9, 0.1, 0.8, 0.8], {"stop.accuracy": 0.8, "stop.hold-rounds": 2})
    report = Report(write_report([tmp_path / "a"], tmp_path / "a", targets=[0.8, 0.9]))
    header, *rows = report.tables["cost-to-accuracy"]
    shown = [header.index(title) for title in ("Held", "Energy (J)", "First touch (J)", "Lost")]
    assert [[row[column] for column in shown] for row in rows] == [
        ["yes", "16.0", "4.00", "yes"],
        ["no", "> 16.0", "4.00", "yes"],
    ]
    assert "reached 90% accuracy, but ended short of it" in report.text

"""The process that compiles and draws for `fl-sim run`."""

import pytest

from fl_sim._cli import _second_process
from fl_sim._report._run_report import draw_run_report
from tests.fl_sim.training import SMALL, train


@pytest.mark.parametrize("dies", [False, True])
def test_the_report_is_the_same_whoever_draws_it(tmp_path, monkeypatch, dies):
    folder, drawn_here = train(tmp_path, SMALL), []
    draw_run_report(folder)
    expected = (folder / "report.html").read_bytes()
    (folder / "report.html").unlink()
    monkeypatch.setattr(_second_process, "usable_cores", lambda: 2)
    monkeypatch.setattr(_second_process, "draw_run_report", lambda f: drawn_here.append(draw_run_report(f)))
    with _second_process.SecondProcess() as second:
        second.compile_allocator("optimal", "paper")
        if dies:
            second._process.kill()
        second.wait_for_allocator()
        second.draw_report(folder)
    assert (folder / "report.html").read_bytes() == expected
    assert len(drawn_here) == dies and second._process.poll() is not None

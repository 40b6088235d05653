"""Run the draws on several cores, and write the figures and tables."""

import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from rich.console import Console
from rich.progress import track

from fl_sim._reproduce._experiments import Experiment
from fl_sim._reproduce._measure import Row, measure_draw
from fl_sim._reproduce._plots import plot
from fl_sim._reproduce._results import Results
from fl_sim._reproduce._tables import findings_markdown

CLAIMS_FILE = "claims.md"


def run_experiments(experiments: Sequence[Experiment], draws: int, seed: int, jobs: int) -> list[Results]:
    """The results do not depend on `jobs`, and more draws extend fewer."""
    measured = list(
        track(_draws(experiments, draws, seed, jobs), "Solving", total=draws, console=Console(stderr=True))
    )
    return [
        Results.from_rows(experiment, [row for draw in measured for row in draw[index]])
        for index, experiment in enumerate(experiments)
    ]


def _draws(experiments: Sequence[Experiment], draws: int, seed: int, jobs: int) -> Iterator[list[list[Row]]]:
    measure = partial(measure_draw, experiments, seed)
    # The first draw compiles the solvers once, and the workers then load them from the cache.
    yield measure(0)
    workers = min(jobs, draws - 1)
    if workers <= 1:
        yield from map(measure, range(1, draws))
        return
    # Only this process answers Ctrl-C, so that it prints one message.
    pool = ProcessPoolExecutor(workers, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield from pool.map(measure, range(1, draws))
    finally:
        pool.shutdown(cancel_futures=True)


def write_results(all_results: Sequence[Results], folder: Path, draws: int, seed: int) -> None:
    for results in track(all_results, "Drawing", console=Console(stderr=True)):
        stem = results.experiment.stem
        summary = results.summary()
        summary.to_csv(folder / f"{stem}.csv", index=False)
        results.table.to_csv(folder / f"{stem}-draws.csv", index=False)
        plot(results.experiment, summary, folder / stem)
    (folder / CLAIMS_FILE).write_text(findings_markdown(all_results, draws, seed), encoding="utf-8")

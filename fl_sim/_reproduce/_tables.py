"""The claims and the distance from the optimum, as Markdown."""

from collections.abc import Iterable, Sequence

import numpy as np

from allocator._internal import Floats
from fl_sim._base._intervals import half_width
from fl_sim._reproduce._claims import CLAIMS
from fl_sim._reproduce._experiments import FROM_EACH_START, WORKLOADS, ZHOU
from fl_sim._reproduce._results import Results
from fl_sim._reproduce._setting import Setting

_EXCESS = "Percent above the optimum's objective at w1 = 0.5"
_SUMMARY = "median (mean ± 95% interval)"
_UPLOADS_KBIT = {"28.1 kbit": 28.1, "251 kbit": 251, "6.4 Mbit": 6400}


def findings_markdown(all_results: Sequence[Results], draws: int, seed: int) -> str:
    """The tables that these experiments bear on."""
    by_number = {results.experiment.number: results for results in all_results}
    parts = [f"Computed by `fl-sim reproduce --draws {draws} --seed {seed}`."]
    rows = []
    for claim in CLAIMS:
        if claim.figure in by_number:
            verdict, measured = claim.check(by_number[claim.figure])
            counts = f"{verdict.supported} / {verdict.contradicted} / {verdict.open}" if verdict else "n/a"
            rows.append((str(claim.figure), claim.statement, measured, counts, f"**{claim.word(verdict)}**"))
    if rows:
        parts.append(_table(("Figure", "Claim", "Measured", "For / against / open", "Verdict"), rows))
    by_name = {results.experiment.name: results for results in all_results}
    tables = {"models": _distance_by_workload, "distance": _distance_by_upload}
    parts += [table(by_name[name]) for name, table in tables.items() if name in by_name]
    return "\n\n".join(parts) + "\n"


def _distance_by_workload(results: Results) -> str:
    rows = []
    for workload, settings in WORKLOADS.items():
        setting = Setting(**settings)
        work = setting.flops_per_sample * setting.samples / (Setting.flops_per_sample * Setting.samples)
        excesses = [results.draws("excess_percent", workload, method) for method in FROM_EACH_START]
        cells = [_median_and_mean(excess[results.position(0.5)]) for excess in excesses]
        rows.append([workload, f"{round(setting.payload_kbit, 1):,g} kbit", f"{work:.3g}", *cells])
    header = ("Workload", "Upload", "Cycles, times the paper's", *FROM_EACH_START)
    return f"{_EXCESS}, each upload with its own cycles: {_SUMMARY}.\n\n{_table(header, rows)}"


def _distance_by_upload(results: Results) -> str:
    methods = (ZHOU, *FROM_EACH_START)
    excesses = [results.draws("excess_percent", method=method) for method in methods]
    rows = [
        [upload, *(_median_and_mean(excess[results.position(kbit)]) for excess in excesses)]
        for upload, kbit in _UPLOADS_KBIT.items()
    ]
    title = f"{_EXCESS}, if only the upload grows and the cycles stay the paper's: {_SUMMARY}."
    return f"{title}\n\n{_table(('Upload', *methods), rows)}"


def _median_and_mean(values: Floats) -> str:
    reach = f" ± {half_width(values.std(ddof=1), len(values)):.2f}" if len(values) > 1 else ""
    return f"{np.median(values):.1f} ({values.mean():.2f}{reach})"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))

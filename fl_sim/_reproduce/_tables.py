"""The claims and the distance from the optimum, as Markdown."""

from collections.abc import Iterable, Sequence

import numpy as np

from fl_sim._base._intervals import half_width
from fl_sim._reproduce._claims import CLAIMS
from fl_sim._reproduce._experiments import FROM_FULL_BAND, FROM_HALF_BAND, UPLOADS, ZHOU
from fl_sim._reproduce._results import Results


def findings_markdown(all_results: Sequence[Results], draws: int, seed: int) -> str:
    """The tables that these experiments bear on."""
    by_number = {results.experiment.number: results for results in all_results}
    parts = [f"Computed by `fl-sim reproduce --draws {draws} --seed {seed}`."]
    rows = []
    for claim in CLAIMS:
        if claim.figure in by_number:
            verdict, measured = claim.check(by_number[claim.figure])
            counts = f"{verdict.supported} / {verdict.contradicted} / {verdict.open}"
            rows.append((str(claim.figure), claim.statement, measured, counts, f"**{verdict.word}**"))
    if rows:
        parts.append(_table(("Figure", "Claim", "Measured", "For / against / open", "Verdict"), rows))
    parts += [_distances(results) for results in all_results if results.experiment.name == "distance"]
    return "\n\n".join(parts) + "\n"


def _distances(results: Results) -> str:
    methods = (ZHOU, FROM_FULL_BAND, FROM_HALF_BAND)
    rows = []
    for upload, settings in UPLOADS.items():
        row = [upload]
        for method in methods:
            excess = results.draws("excess_percent", method=method)[
                results.position(settings["payload_kbit"])
            ]
            reach = f" ± {half_width(excess.std(ddof=1), len(excess)):.2f}" if len(excess) > 1 else ""
            row.append(f"{np.median(excess):.1f} ({excess.mean():.2f}{reach})")
        rows.append(row)
    title = "Percent above the optimum's objective at w1 = 0.5: median (mean ± 95% interval)."
    return f"{title}\n\n{_table(('Upload', *methods), rows)}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))

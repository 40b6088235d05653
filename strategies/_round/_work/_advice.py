"""The server's side: say once what is assumed about the clients' work, and where that cannot be right."""

from collections.abc import Iterator
from logging import WARNING

from flwr.common.logger import log

from strategies._round._protocol import ASSUMED, Report
from strategies._round._work._measure import CYCLES_METRIC, FLOPS_METRIC

_REPORT_IT = f"Have the handler report its work as the metric '{FLOPS_METRIC}' or '{CYCLES_METRIC}'"


class WorkAdvice:
    def __init__(self) -> None:
        self._given: set[str] = set()

    def consider(self, report: Report, has_default_cycles: bool, parameters: int) -> None:
        """`parameters` is the number of values in the model that the client got."""
        for topic, text in _doubts(report, has_default_cycles, parameters):
            if topic not in self._given:
                self._given.add(topic)
                log(WARNING, "ResourceAware: %s", text)


def _doubts(report: Report, has_default_cycles: bool, parameters: int) -> Iterator[tuple[str, str]]:
    work = report.work
    if not (work.cycles and work.samples and work.local_iterations):
        return
    per_sample = work.cycles / (work.samples * work.local_iterations)
    if report.count_failure:
        yield "count", f"torch's FLOPs could not be counted ({report.count_failure}). {_REPORT_IT}."
    if report.source == ASSUMED and has_default_cycles:
        yield (
            "assumed",
            f"the clients' work is assumed, not measured. One is charged {work.local_iterations:g} pass(es) "
            f"over {work.samples:,.0f} samples, at {per_sample:,.0f} cycles per sample. The default cycles "
            "fit logistic regression on MNIST, and 'num-examples' must count samples, not batches. "
            f"{_REPORT_IT}, or set the fleet's cycles_per_sample and the option local_iterations "
            "(the epochs, times the batch size if 'num-examples' counts batches).",
        )
    if report.source == ASSUMED and report.epochs_lookalike:
        yield (
            "epochs",
            f"the app sets {report.epochs_lookalike}, which looks like its local epochs or steps, and one "
            "pass over the data is charged. Set the option local_iterations to the passes that it makes.",
        )
    # A training step takes about 4 FLOPs per weight, and the paper's quickest CPU does 3 in a cycle.
    if has_default_cycles and 2.0 * per_sample < parameters:
        yield (
            "implausible",
            f"{per_sample:,.0f} cycles per sample ({report.source}) is implausibly little for a model of "
            f"{parameters:,} values, unless most are embeddings. If so many take part in training, compute "
            f"energy and time are far too low. {_REPORT_IT}.",
        )

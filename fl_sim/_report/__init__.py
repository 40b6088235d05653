"""Reports on stored runs: one HTML page, with its figures and tables as files. Needs no torch."""

from fl_sim._report._write import write_report

__all__ = ["write_report"]

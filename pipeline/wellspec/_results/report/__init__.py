"""The report stage: one self-contained page."""

from wellspec._results.report.page import rebuild_report, render_report

__all__ = ["rebuild_report", "render_report"]

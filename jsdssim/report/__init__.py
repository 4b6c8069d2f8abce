"""Self-contained pages for a run: its figures and verdicts, and its ensemble to explore."""

from jsdssim.report.explorer import Explorer
from jsdssim.report.figures import new_figure
from jsdssim.report.page import Picture, Section, Table, write_page
from jsdssim.report.run import explore, write_report
from jsdssim.report.verdicts import Verdict

__all__ = [
    "Explorer",
    "Picture",
    "Section",
    "Table",
    "Verdict",
    "explore",
    "new_figure",
    "write_page",
    "write_report",
]

"""What a fit found, in the table's own names, units and levels."""

from emjax.report._profiles import Profile
from emjax.report._report import Report
from emjax.report._summary import summary

__all__ = ["Profile", "Report", "summary"]

"""`report.html`."""

from hadmm_pp.report.pages.schedule.page import schedule_page as page

__all__ = ["page"]

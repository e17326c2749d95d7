"""Dimming as in Germany's section 14a EnWG: its `rule`, its `trigger` and its `course`."""

from hadmm_pp.study.dimming.course import Dimmed, dimmings, figures_of

__all__ = ["Dimmed", "dimmings", "figures_of"]

"""Pools in front of physical limits: nested limits, a capacity that keeps moving, and a week of real cars."""

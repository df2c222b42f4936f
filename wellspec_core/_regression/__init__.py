"""Regressions: boosting, splines and design matrices."""

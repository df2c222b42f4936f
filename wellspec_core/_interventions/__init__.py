"""Checks against perturbed cells."""

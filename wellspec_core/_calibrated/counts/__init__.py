"""Additive noise between hidden rates, with the counting in the likelihood."""

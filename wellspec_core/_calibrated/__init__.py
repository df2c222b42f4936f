"""The method for real counts."""

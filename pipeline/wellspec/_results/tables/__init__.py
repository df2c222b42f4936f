"""The result tables: their rows, their types and their files."""

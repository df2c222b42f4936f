"""The revision of each stage, which keeps the results of older code from being served.

Raise a stage's number when a change alters what it stores, and then run `make stage-results`. The stages after it
follow, since their keys hold its key. A test fails if a stored result changes and no number does.
"""

REVISIONS = {
    "read": 2,
    "scan cells": 0,
    "scan genes": 0,
    "preprocess": 0,
    "correlate": 0,
    "programs": 2,
    "paper blankets": 0,
    "calibrated blankets": 1,
    "paper select": 0,
    "calibrated select": 6,
    "validate": 1,
    "effects": 4,
    "guides": 0,
    "responses": 2,
    "tables": 0,
    "moved": 0,
    "modules": 0,
    "regulators": 1,
    "predict": 1,
    "score cells": 0,
    "paper null check": 0,
    "calibrated null check": 0,
    "study": 2,
}


def revision_of(stage: str) -> list[int]:
    """The last parts of the stage's key. There are none until its first change, as in the released caches."""
    revision = REVISIONS[stage]
    return [revision] if revision else []

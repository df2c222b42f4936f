"""From the cells' labels to their roles."""

from wellspec._input.labels.meanings import (
    CONTROL,
    DROPPED,
    MULTIPLE,
    NO_CALL,
    UNMEASURED,
    UNNAMED_CONTROL,
    LabelReader,
)

__all__ = ["CONTROL", "DROPPED", "MULTIPLE", "NO_CALL", "UNMEASURED", "UNNAMED_CONTROL", "LabelReader"]

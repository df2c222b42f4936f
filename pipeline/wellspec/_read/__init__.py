"""The read stage: open an input of any format, and copy its values into the store."""

from ._formats import open_input
from ._source import Decision, Source, Values

__all__ = ["Decision", "Source", "Values", "open_input"]

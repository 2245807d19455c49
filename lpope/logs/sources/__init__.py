"""Every kind of source, as a sequence of raw tables."""

from lpope.logs.sources.source import Source, open_source, read_table

__all__ = ["Source", "open_source", "read_table"]

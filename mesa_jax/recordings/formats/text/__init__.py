"""CSV and TSV as people save them: bytes to lines, lines to cells, cells to a table, columns to channels."""

from mesa_jax.recordings.formats.text.columns import read_text

__all__ = ["read_text"]

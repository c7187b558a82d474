"""Readers of text tables.

Every table is read in the same stages: `lines.py` decodes a file and splits it into cells, `cells.py` parses them,
`table.py` finds the rectangle of numbers, and `headings.py` interprets the rows above it. `samples.py`, `positions.py`
and `responses.py` then give the columns their meaning.
"""

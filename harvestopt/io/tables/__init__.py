"""Read tables as people save them. Start with `table.py`.

path ─► Source ─► Sheet, from text.py or workbook.py ─► header and body, by layout.py ─► InputTable

Cells stay text until a caller asks for a number, a year or a date. Where a cell can be read in two ways, the reader
never guesses: it names the cell, and the setting that would settle it.
"""

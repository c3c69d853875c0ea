"""What every reader needs, whatever the file means.

Read text.py first: it decodes a file and puts its name and line into errors. table.py then finds
the rows, numerals.py reads the numbers, and columns.py says what a column's name means.
log_header.py recognises a pattern log. workbook.py opens Excel files, and binary.py NumPy's and
MATLAB's.
"""

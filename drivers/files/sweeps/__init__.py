"""One parser for each format that holds S-parameters over frequency.

Read sweep.py first: every parser returns its `Sweep`. touchstone.py is the most used of them.
drivers/files/sweep_files.py chooses the parser for a file.
"""

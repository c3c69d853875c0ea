"""Logs of patterns and readings, as labs write them with their own tools.

Read pattern_log.py first. It calls the other files in this order: layout.py finds the columns,
rows.py chooses the rows, patterns.py reads their patterns, and readings.py their readings.
"""

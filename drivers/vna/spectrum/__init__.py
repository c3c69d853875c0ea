"""Drivers for spectrum analysers, which `open_analyser` opens. docs/analysers.md lists them.

Read analyser.py first. scpi.py and tinysa.py take its sweeps, and carrier.py has the arithmetic.
"""

"""Probe patterns, acquisition, fitting and diagnosis."""

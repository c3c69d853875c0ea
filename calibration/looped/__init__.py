"""Readings from a radio's samples of a looping batch of patterns (docs/radios.md).

These are array functions. loop.py lays a batch out, finding.py finds its slots in a capture, and
estimating.py turns them into readings. tying.py brings captures to one gain and phase, and
faults.py says why a capture is of no use. acquire/captured.py runs them on a bench.
"""

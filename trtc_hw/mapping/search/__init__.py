"""Finding codes for a panel whose field is a sum over its cells.

Read task.py (the inputs) and objective.py (what is maximised) first. optimised.py is the default
method: it solves relaxation.py's problem, and rounds to the codes in code_responses.py. faithful.py
is the method that keeps the weights' gains. encoder.py maps one frame at a time, for that method,
for modulators and for large tables. choosing.py picks constellations. The two files of kernels hold
the compiled loops.
"""

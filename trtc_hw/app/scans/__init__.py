"""A lab's everyday work: holding one pattern, and scanning a list of them, against angle or not.

Read scanning.py first. It makes a plan (plan.py, from patterns.py and angles.py), takes the
readings (reading.py), and stores them as a `Scan` (outcome.py) and as a pattern log (log.py).
summary.py works out the ranking and the antenna figures, and report.py shows them with plots.py.
holding.py latches one pattern.
"""

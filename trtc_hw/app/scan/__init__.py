"""A lab's everyday work: holding one pattern, and scanning a list of them, against angle or not.

Read scanning.py first. It makes a plan (plan.py, from the lists of patterns.py), takes the readings
(reading.py), and stores them as a `Scan` (outcome.py). summary.py works out the rankings and the
antenna figures, and report.py draws them with plots.py. holding.py latches one pattern.
"""

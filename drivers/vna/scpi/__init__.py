"""One driver for all SCPI network analysers.

Read analyser.py first, and dialects.py for what differs between makers. channel.py sets up and
reads ordinary sweeps, triggered.py takes a point for each pulse, and time_sweep.py samples.
"""

"""Taking readings on a bench. This is the only part of calibration that touches devices.

Read instruments.py first: every recorded reading passes through `Instruments.read_batch`.
plan_reader.py reads a calibration plan with it, and stepped.py reads given patterns. guards.py
watches both for loose cables and wild readings. triggered.py is the reader for a trigger cable, and
trigger_checks.py tests that each of its points belongs to its pattern.

The comment on each tuned constant says what it trades off. Unless the comment derives the value,
take it as found by trial on the simulated bench.
"""

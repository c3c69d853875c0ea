"""The NanoVNAs, which have serial protocols of their own.

Read base.py first, for what they share. shell.py speaks to the models with a text shell, and v2.py
to those with registers.
"""

"""What patterns that were read more than once show, whatever model is fitted.

Read timeline.py first: it says when each row was read, and which rows repeat a pattern. drift.py
then takes out drift and steps, and scatter.py measures the noise and the misfit that remain.
"""

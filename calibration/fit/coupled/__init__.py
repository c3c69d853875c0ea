"""Fitting the model of cells that couple, which is in calibration/coupled_model.py.

Read fitting.py first. It calls orders.py to choose the model's size on held-out readings. Each
candidate gets its first values from start.py, and is improved by descent.py.
"""

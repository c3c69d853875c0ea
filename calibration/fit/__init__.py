"""From readings to a calibration.

Read complex_fit.py first, with the least squares in regression.py. power_fit.py does the same job
without phase, by phase_retrieval.py, and conjugate.py settles the ambiguity that this leaves.
log_fit.py fits a lab's own patterns with either. wild.py finds the readings to leave out, and
coupled/ adds the coupling between cells to a finished fit.
"""

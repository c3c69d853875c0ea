"""Whether the bench is sound.

Read diagnosis.py first: it turns a calibration into findings, with faulty_cells.py for stuck and
weak tiles. reuse_check.py tests with a few readings that a stored calibration still holds.
"""

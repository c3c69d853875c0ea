"""Editing finished codes for what a sum over cells leaves out.

Read retuning.py first: it changes a few slots to cancel measured errors. coupled.py corrects for a
model of cells that couple, with slot_edits.py for the edits within each frame.
"""

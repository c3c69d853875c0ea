"""Measurement files, as labs save them."""

"""Drivers for surfaces, VNAs and measurement files."""

"""What codes are, and what they deliver.

Read harmonics.py first: it gives the harmonics of one cell's slots. codes.py then defines a table
and predicts what users receive from it, and carried.py turns that into bits. constellations.py has
the symbols, frames.py their order in a table, and codebook.py the codes that the diodes allow.
polygons.py finds the largest sum that a set of choices can reach.
"""

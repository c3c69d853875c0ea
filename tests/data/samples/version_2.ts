[Version] 2.0
# GHz S RI R 50
[Number of Ports] 2
[Two-Port Data Order] 12_21
[Number of Frequencies] 2
[Reference] 50 75
[Network Data]
5.4 0.11 0.12 0.21 0.22 0.31 0.32 0.41 0.42
5.5 0.51 0.52 0.61 0.62 0.71 0.72 0.81 0.82
[End]

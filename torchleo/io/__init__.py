"""Frame files: NumPy, MATLAB and SigMF. docs/files.md gives the formats."""

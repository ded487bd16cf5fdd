"""Reading and writing MATLAB's .mat files. Start with `open_mat` in files.py; docs/matlab.md is the user's view.

- files.py: the two entry points, `open_mat` and `write_mat`.
- formats.py: which format a file is in, and what to tell the user if we cannot read it.
- values.py: what a variable can be (numbers, a container, something else), in terms that suit both versions.
- tags.py and streams.py: those values from a v5 file, which is what `save` writes up to -v7.
- hdf5.py: those values from a v7.3 file, which is HDF5.
- search.py: finding the wanted arrays among the values, inside structs and cell arrays too.
- stacking.py: joining one matrix for each frame into one array.
- writing.py: writing either version.
"""

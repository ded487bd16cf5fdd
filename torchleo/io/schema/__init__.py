"""What the arrays of a frame file mean, whatever its format.

Start with `arrays` (their names and shapes) and `contents` (those of one file). `layout` works out which axis is
which, `checks` tests the values, and `transmitter` reads the three ways to give one.
"""

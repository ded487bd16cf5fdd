"""Frame files. docs/files.md gives the formats.

Start with `reading` and `writing`; `export` simulates straight into files, and `spool` keeps its memory constant. The
formats are `npz`, `matlab/` and `sigmf/`, behind `arrays` and `stored`. `required` and `schema/` say what the arrays
are, and `conventions/` checks the signal.
"""

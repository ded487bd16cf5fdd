"""Real satellites: reading their orbit files, and working out what a site on the turning Earth sees of them.

An orbit file holds sets of mean elements, from which the SGP4 model predicts positions. A set is written either as a
two-line element set (TLE) or as the named values of an Orbit Mean-Elements Message (OMM). Nothing is downloaded.

Start with `files.read_orbits`, which turns a file into `Elements`, and then `sky`, which turns those into passes or
into a position and velocity. The other modules serve these two:

- `tle`, `omm` (XML and KVN), `omm_csv` and `omm_json` each split one kind of file into `records.Record`s of text.
- `elements` checks a record and starts SGP4 on it; `times` reads its epoch.
- `lifetime` finds when a satellite comes down, after which SGP4's positions mean nothing.
- `visibility` picks from a whole catalogue the satellites that are up during a sequence.
- `notices` keeps the warnings about a large catalogue few.
"""

"""Whether a file's signal follows the conventions that the file states.

A transmitter of another convention can look like a sound one with another CFO or delay. So one frame of each file is
also read in the other usual ways (`readings`), and the file is refused if one of those clearly fits better (`check`).
Start with `check_conventions`.
"""

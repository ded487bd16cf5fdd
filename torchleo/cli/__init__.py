"""The command line. Start with `main`; each command is a file in `commands/`.

A command imports what it needs when it runs, so that --help answers at once.
"""

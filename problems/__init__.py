"""The built-in problems. Run one with `python -m problems.NAME`, or import its `problem`."""

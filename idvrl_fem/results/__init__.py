"""The run folder: what is stored, how it is read back, and its pictures and report."""

"""Arithmetic on batches, on the CPU or on a torch device.

A batch has one row for each unknown and one column for each rollout.
"""

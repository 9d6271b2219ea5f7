"""Readings, inputs, and the schedule of segments that filters walk."""

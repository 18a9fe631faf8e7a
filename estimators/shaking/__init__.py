"""Measures of ground motion, and maps of them between stations. Start at `map.py`.

A constant with no stated source is a judgement. The map's were made with the earthquakes of
docs/accuracy.md in view.
"""

"""The shaking monitor: station measures, earthquakes and their maps. Start at `monitor.py`.

The limits of its triggers and quality checks are judgements unless a source is given. The tests
hold them to simulated faults, and to the recordings of docs/accuracy.md.
"""

"""Bounds on what one message or file may hold, set above anything that real networks send."""

PAYLOAD_BYTES = 64 * 2**20
DECOMPRESSED_BYTES = 512 * 2**20
GRID_CELLS = 64_000_000
"""The cells of a radar frame. A 7,000 x 3,500 national mosaic has 24.5 million."""
AREA_CELLS = 16_000_000
"""The cells of the grid that an area publishes."""
NESTING = 32
STATIONS = 20_000
SAMPLES = 4_000_000
NAME_LENGTH = 128
FUTURE_S = 300.0
"""How far ahead of the wall clock a time stamp may be."""

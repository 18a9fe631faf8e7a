"""The live rain estimate from gauges and radar. `filter` is its front, and `model` its equation."""

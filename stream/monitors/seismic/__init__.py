"""What the shaking and waves monitors share: ordering, timing and checking of waveforms."""

"""What an area keeps on disk: its journal, its snapshots and its past earthquakes."""

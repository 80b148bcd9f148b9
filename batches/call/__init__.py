"""What belongs to one call as a whole: its options, its notes, and its interruption."""

"""What all input passes through: its limits, durations as people write them, and the text of errors."""

"""What a run says to the five questions of a scientist, for the terminal and the report alike."""

"""What flows from one step to the next: time tags, bin layouts and counts."""

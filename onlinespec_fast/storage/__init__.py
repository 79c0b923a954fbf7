"""What outlives an engine."""

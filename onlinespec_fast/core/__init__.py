"""Plain recurrent_inputs that every part shares: sequences, batches, trees, reports, feedback and statistics."""

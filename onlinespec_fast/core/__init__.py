"""Plain records that every part shares: sequences, caches, batches, plans, trees, reports and statistics."""

"""The scheduler, the pages that it hands out, and the round."""

"""Between conversations and tokens, for prompt files and for the server alike."""

"""Converts between conversations and tokens, for both prompt files and the server."""

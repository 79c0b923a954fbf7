"""The paged memory that texts are cached in, and the prefix cache that shares it between them."""

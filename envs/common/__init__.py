"""Parts that several built-in systems share."""

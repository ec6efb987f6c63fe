"""How a network moves: with single exponential servers, or with pools, impatience and phases."""

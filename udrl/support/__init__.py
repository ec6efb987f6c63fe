"""Files, argument checks, threads and plots. Nothing here knows about chains."""

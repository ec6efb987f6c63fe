"""What all reports share: the templates of their pages, their charts, and their tables in plain text."""

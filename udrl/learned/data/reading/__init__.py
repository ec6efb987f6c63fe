"""From a file or a data frame to columns, and from their cells to numbers, labels and times."""

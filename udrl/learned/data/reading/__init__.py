"""Turn a file or a data frame into columns, and their cells into numbers, labels and times."""

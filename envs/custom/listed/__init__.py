"""Systems that are described by their outcomes: as arrays, or as a function."""

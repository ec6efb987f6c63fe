"""Set a model that runs under the log's own policy beside the log."""

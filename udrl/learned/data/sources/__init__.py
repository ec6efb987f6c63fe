"""From logs, event logs, environments and Minari data sets to steps."""

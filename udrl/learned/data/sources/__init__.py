"""Make steps out of logs, event logs, environments and Minari data sets."""

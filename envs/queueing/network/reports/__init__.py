"""What a network does in the long run under a policy: by class, by server, and with one server more."""

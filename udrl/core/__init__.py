"""Systems, policies, and the chains that they make together."""

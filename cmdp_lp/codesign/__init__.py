"""The search over period and lag: where control meets forwarding."""

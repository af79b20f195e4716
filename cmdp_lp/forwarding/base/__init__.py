"""Plain values that know no solver: networks, policies and routes."""

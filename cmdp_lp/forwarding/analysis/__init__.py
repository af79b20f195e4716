"""Questions asked of a whole problem: cross-checks, frontiers, sensitivity and message passing."""

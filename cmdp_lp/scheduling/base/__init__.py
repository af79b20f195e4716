"""What is asked for, what a schedule is, and the checker that shares no code with the search."""

"""What is particular to benchmarking on any MDP: its solvers, and the peers."""

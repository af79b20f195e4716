"""What we write for other programs: solvers, model checkers and firmware."""

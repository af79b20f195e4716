"""The joint occupation measure: the LP over given claims, the MILP over all, and the priced bound."""

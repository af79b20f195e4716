"""Any MDP in a table or in arrays, and the tables of its policies and values."""

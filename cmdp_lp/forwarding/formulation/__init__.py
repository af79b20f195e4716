"""From the user's terms to the MDP's: actions, quantities, constraints, objectives and policies."""

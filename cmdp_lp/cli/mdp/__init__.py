"""`cmdp-lp mdp`: the commands for any MDP."""

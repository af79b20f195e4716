"""MDPs as their users have them: with names, rewards or costs, and any of four criteria."""

"""The fast way through a large MDP: search among the few states that good policies visit."""

"""What a problem is: the process, its costs and limits, and the compiled passes over them."""

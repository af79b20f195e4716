"""Networks from files: link tables, matrices, graphs and traces."""

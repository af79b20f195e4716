"""Control over a finite time, and Monte Carlo estimates."""

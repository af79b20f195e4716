"""Study files, and the designs that are saved with them."""

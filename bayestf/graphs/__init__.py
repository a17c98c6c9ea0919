"""What the families' PyMC graphs share. Importing `parts` imports PyMC."""

"""Arrays in, arrays out. No pandas and no PyMC."""

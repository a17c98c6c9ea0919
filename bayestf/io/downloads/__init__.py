"""The files of weather services and of tree-ring archives, as tidy tables."""

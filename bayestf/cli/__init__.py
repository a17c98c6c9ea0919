"""The `bayestf` command."""

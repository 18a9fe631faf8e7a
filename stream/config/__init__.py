"""The config file: `load` reads it, and each of its tables has a module."""

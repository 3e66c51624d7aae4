"""The one way in for every file."""

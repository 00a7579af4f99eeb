"""Reading and cutting the user's files."""

"""What is read off a result: scores, outlines and their means."""

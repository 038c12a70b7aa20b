"""What paths must keep out of, and the safety filters that keep them out."""

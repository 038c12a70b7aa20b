"""What paths must keep out of, and the filter that keeps them out."""

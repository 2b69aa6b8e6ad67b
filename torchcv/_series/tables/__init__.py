"""Text tables as simulation programs write them and people save them."""

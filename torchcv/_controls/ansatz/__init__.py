"""The forms that a trained control may have, one a file."""

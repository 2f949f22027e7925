"""Reading, checking and expanding scenarios."""

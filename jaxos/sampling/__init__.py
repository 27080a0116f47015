"""Random numbers and what is estimated from them. Nothing here knows what a problem is."""

"""The contract with the user, and the means to check, simulate and average a problem."""

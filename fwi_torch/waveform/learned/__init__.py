"""The steps of `prior=learned`."""

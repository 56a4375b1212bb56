"""From a Dataset to what other tools take."""

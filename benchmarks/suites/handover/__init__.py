"""Handing the data on: to scanpy out of core, and to a training loop."""

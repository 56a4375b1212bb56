"""The data model: what a plugin describes, and how it is named and read."""

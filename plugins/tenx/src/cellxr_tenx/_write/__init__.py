"""The writers of Cell Ranger 3's two formats."""

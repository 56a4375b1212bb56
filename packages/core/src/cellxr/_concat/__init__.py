"""`cellxr.concat`: many samples as one lazy dataset."""

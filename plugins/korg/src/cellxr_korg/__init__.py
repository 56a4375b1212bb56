"""KORG (kira-organelle.bin) for cellxr."""

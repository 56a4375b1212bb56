"""Seurat objects in RDS files."""

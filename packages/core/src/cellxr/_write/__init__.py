"""Conversion: choosing a writer, feeding it, and publishing what it wrote."""

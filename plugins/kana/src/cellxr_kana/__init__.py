"""kana analyses for cellxr."""

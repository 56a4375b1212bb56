"""Where the cells of a Visium or Xenium run lie."""

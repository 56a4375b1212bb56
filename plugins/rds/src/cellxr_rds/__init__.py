"""SummarizedExperiment in RDS for cellxr."""

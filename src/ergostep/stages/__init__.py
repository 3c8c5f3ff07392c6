"""The stages of a study. Each reads tables and writes tables, and knows nothing of Snakemake."""

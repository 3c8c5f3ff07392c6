"""What the Snakemake workflow needs: the plan of jobs, and how to start and watch them."""

"""All that makes samples. Each source gives block sums, and the analysis takes nothing else."""

# Reduce the shards, or another simulator's series, as a stream.
rule average_blocks:
    input:
        stamp=stamp("study"),
        solved=solved(),
        exact=tables("exact"),
        bins="work/solved/{study}/histogram.parquet",
        shards=lambda wildcards: [f for run in entry(wildcards).shards.values() for f in run],
        awaited=awaited_by_shards,
        outcomes=lambda wildcards: entry(wildcards).outcomes,
    output:
        tables("averages", "blocking", "cost", "differences", "histogram", "reference", "trace"),
    log:
        "work/logs/studies/{study}/averages.log",
    priority: 10**9
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
    params:
        file=study_file,
        shards=lambda wildcards: entry(wildcards).shards,
    script:
        "../scripts/average_blocks.py"


rule extrapolate_steps:
    input:
        tables("averages", "cost", "reference", "exact", "expansion", "conditions"),
    output:
        tables("extrapolation", "budget", "safe_step"),
    log:
        "work/logs/studies/{study}/extrapolation.log",
    priority: 10**9
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=500,
    params:
        file=study_file,
    script:
        "../scripts/extrapolate_steps.py"

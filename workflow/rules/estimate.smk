# Reduce the shards, or another simulator's series, as a stream.
rule average_blocks:
    input:
        stamp=stamp("study"),
        tables=read_by("average_blocks"),
        shards=lambda wildcards: [f for run in entry(wildcards).shards.values() for f in run],
        awaited=awaited_by_shards,
        outcomes=lambda wildcards: entry(wildcards).outcomes,
    output:
        written_by("average_blocks"),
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
        job=lambda wildcards: job_of(entry(wildcards), shards=entry(wildcards).shards),
    script:
        "../scripts/average_blocks.py"


rule extrapolate_steps:
    input:
        read_by("extrapolate_steps"),
    output:
        written_by("extrapolate_steps"),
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
        job=study_job,
    script:
        "../scripts/extrapolate_steps.py"

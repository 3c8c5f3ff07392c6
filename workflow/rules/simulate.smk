rule compile_kernel:
    output:
        listing="work/kernels/{key}.py",
    log:
        "work/logs/kernels/{key}.log",
    priority: 10**9
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1500,
    params:
        kernel=lambda wildcards: JOBS.kernels[wildcards.key][0],
        replicas=lambda wildcards: JOBS.kernels[wildcards.key][1],
    script:
        "../scripts/compile_kernel.py"


rule simulate_shard:
    input:
        shard_inputs,
    output:
        shard="work/shards/{key}/{first}-{stop}.parquet",
    log:
        "work/logs/shards/{key}/{first}-{stop}.log",
    # The longest first, so that the short ones fill the end.
    priority: lambda wildcards: min(math.ceil(shard_seconds(wildcards)), 10**8)
    group:
        lambda wildcards: "short_shards" if shard_seconds(wildcards) < SHORT_SECONDS else None
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=shard_memory,
        runtime=shard_runtime,
    params:
        run=shard_run,
        reference=lambda wildcards: run_reference(wildcards.key),
    script:
        "../scripts/simulate_shard.py"


rule run_simulator:
    output:
        "work/runs/{key}/outcome.json",
    log:
        "work/logs/runs/{key}.log",
    conda:
        ENVIRONMENT
    threads: lambda wildcards: engine_run(wildcards).threads
    resources:
        mem_mb=lambda wildcards, attempt: attempt * 2000 * engine_run(wildcards).threads,
        runtime=engine_runtime,
        # Snakemake caps `threads` at the cores of the machine that submits.
        cpus_per_task=lambda wildcards: engine_run(wildcards).threads,
    params:
        run=engine_run,
    script:
        "../scripts/run_simulator.py"

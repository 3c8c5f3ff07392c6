rule solve_reference:
    input:
        stamp=stamp("model"),
    output:
        tables("fields", "model"),
        solved=solved(),
        bins="work/solved/{study}/histogram.parquet",
    log:
        "work/logs/studies/{study}/reference.log",
    priority: 10**9
    group:
        "solves"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: grid_memory(entry(wildcards).study, attempt),
        runtime=lambda wildcards, attempt: 10 * attempt,
    params:
        file=study_file,
    script:
        "../scripts/solve_reference.py"


# The exact bias, the expansion and the order conditions of one scheme and noise.
rule solve_method:
    output:
        parts(["work/methods/{key}"], "exact", "expansion", "conditions"),
    log:
        "work/logs/methods/{key}.log",
    priority: 5
    group:
        "solves"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: grid_memory(JOBS.parts[wildcards.key][0], attempt),
        runtime=lambda wildcards, attempt: attempt * (5 + 2 * step_count(wildcards)),
    params:
        file=part_file,
        method=part_detail,
    script:
        "../scripts/solve_method.py"


rule collect_biases:
    input:
        stamp=stamp("study"),
        solved=solved(),
        methods=lambda wildcards: parts(
            entry(wildcards).methods, "exact", "expansion", "conditions"
        ),
    output:
        tables("exact", "expansion", "conditions"),
    log:
        "work/logs/studies/{study}/biases.log",
    priority: 5
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=500,
    params:
        file=study_file,
    script:
        "../scripts/collect_biases.py"

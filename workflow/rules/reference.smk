rule solve_reference:
    input:
        stamp=stamp("model"),
    output:
        written_by("solve_reference"),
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
        job=study_job,
    script:
        "../scripts/solve_reference.py"


# The exact bias, the expansion and the order conditions of one scheme and noise.
rule solve_method:
    output:
        written_by("solve_method"),
    log:
        "work/logs/methods/{key}.log",
    priority: 5
    group:
        "solves"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: grid_memory(part_study(wildcards), attempt),
        runtime=lambda wildcards, attempt: attempt * (5 + 2 * len(part_study(wildcards).steps)),
    params:
        job=part_job,
    script:
        "../scripts/solve_method.py"


rule collect_biases:
    input:
        stamp=stamp("study"),
        tables=read_by("collect_biases"),
    output:
        written_by("collect_biases"),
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
        job=study_job,
    script:
        "../scripts/collect_biases.py"

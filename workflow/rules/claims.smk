rule check_claim:
    input:
        claim_inputs,
    output:
        written_by("check_claim"),
    log:
        "work/logs/claims/{key}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: 2000 * attempt,
        runtime=lambda wildcards, attempt: attempt * 10 * len(part_study(wildcards).methods),
    params:
        job=part_job,
    script:
        "../scripts/check_claim.py"


rule collect_claims:
    input:
        stamp=stamp("study"),
        tables=read_by("collect_claims"),
    output:
        written_by("collect_claims"),
    log:
        "work/logs/studies/{study}/claims.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=500,
    params:
        job=study_job,
    script:
        "../scripts/collect_claims.py"

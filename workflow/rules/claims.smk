rule check_claim:
    input:
        claim_inputs,
    output:
        parts(["work/claims/{key}"], *CLAIM_TABLES),
    log:
        "work/logs/claims/{key}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=lambda wildcards, attempt: 2000 * attempt,
        runtime=lambda wildcards, attempt: attempt * 10 * len(JOBS.parts[wildcards.key][0].methods),
    params:
        file=part_file,
        claim=part_detail,
    script:
        "../scripts/check_claim.py"


rule collect_claims:
    input:
        stamp=stamp("study"),
        awaited=claim_needs(),
        claims=lambda wildcards: parts(entry(wildcards).claims, *CLAIM_TABLES),
    output:
        tables(*CLAIM_TABLES),
    log:
        "work/logs/studies/{study}/claims.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=500,
    params:
        file=study_file,
    script:
        "../scripts/collect_claims.py"

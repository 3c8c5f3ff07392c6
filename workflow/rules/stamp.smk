# Replace the file that names a study's settings, so that the stages after it run again.
rule stamp_settings:
    output:
        "work/stamps/{scope}/{key}",
    log:
        "work/logs/stamps/{scope}-{key}.log",
    priority: 10**9
    localrule: True
    conda:
        ENVIRONMENT
    params:
        folder=subpath(output[0], parent=True),
    shell:
        "rm -f {params.folder:q}/* 2> {log:q} && touch {output:q}"

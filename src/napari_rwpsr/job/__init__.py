"""One job carries a run, from an image or a product to a result with its record.

    choices   what the user set, and no more
    plan      `plan(subject, choices)` gives a `Job`, or for a product a `ProductJob`
    execute   `execute(job)` gives a `Run`: the pixels, the record, and the evidence on demand
    files     opens a file as a job
    outputs   writes a job's run, or resumes it

The form, the batch widget, the command and Python only collect choices, and show or write the run.
"""

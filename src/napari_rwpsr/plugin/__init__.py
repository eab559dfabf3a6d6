"""Everything users see in napari. Importing this package alone loads neither napari nor Qt.

The `form` turns the chosen layers into `Source`s, and those of one image, with the user's
`Choices`, into a `Task`. A thread (`jobs`) plans and executes its job (`work`), and each layer's
`Outcome` becomes a result (`layers`). The `panel` plots that result's whiteness curve, on
which the user can drag μ, the weight of the data term against the regulariser (`tuning`).
`widget` ties these together.

Terms used throughout:

    image    one plane or volume that is solved separately; a layer may hold a stack of them
    fits     an object array of the core's `Fit`, with one entry for each image
    window   a tuple of slices, one for each axis of a layer's data
    record   the dictionary that says how a result was made; its recipe holds the settings
    guide    a finer band whose detail is injected into a coarser one, as in pansharpening
    product  a satellite scene as it is distributed, with bands at several resolutions
"""

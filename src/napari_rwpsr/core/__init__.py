"""Arrays in, arrays out: nothing here imports napari, Qt or a file format."""

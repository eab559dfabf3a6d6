"""The plug-and-play prior, and its patch denoiser."""

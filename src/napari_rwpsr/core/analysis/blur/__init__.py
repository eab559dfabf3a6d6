"""PSF estimation from the image itself. `auto.choose_blurs` is the way in.

`estimate` fits a width blindly, for psf="auto". `aberrations` starts from the "label", the PSF
of the nominal optics that the user or the file gave, and fits its aberrations.
"""

"""The choice of the regularisation parameter mu by the residual whiteness principle.

A low mu leaves structure in the residual r = S K x(mu) - b, and a high mu fits part of the noise.
The principle takes the mu whose r is least autocorrelated, and so needs no noise level.
`run/image.choose` hands the images to the prior, which applies the principle in one of three ways:

    prior                     how W(mu) is found                       start reading at
    quadratic, adaptive,      exactly, from one transform of the data  model/paper, then spectrum
      patch                                                              and selection
    tv                        likewise, for the x-step of ADMM         priors/tv
    fluorescence              by solving at four or more values of mu  priors/fluorescence/selection

"auto" takes the last way under a microscope's PSF, for z-stacks and planes alike. For other images,
see `priors/auto`. The first two ways are the same in any number of dimensions.
"""

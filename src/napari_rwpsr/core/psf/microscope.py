"""A fluorescence microscope's PSF, computed from its objective, wavelengths and imaging mode.

`diffraction` has the model and its sources. The PSF is the same across the field. Higher and
chromatic aberrations are left out, so it errs narrow. It does not describe Airyscan, SIM, STED or
lattice light sheets, and a light-sheet stack must be deskewed, with z along the detection axis.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, NamedTuple, Self, get_args

import numpy as np

from napari_rwpsr.core.psf.base import PSF, Grid, Layer, listed
from napari_rwpsr.core.psf.diffraction import PINHOLE_MODES, Optics
from napari_rwpsr.core.psf.drawing import draw
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.checks import Checked, about, validate

MODES = ("widefield", "confocal", "spinning-disk", "two-photon", "light-sheet")
MODELS = ("scalar", "vectorial")
MEDIA = {"air": 1.0, "water": 1.33, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
_MAX_NA = 1.8
_AIRY_RADIUS = 0.61  # the Airy pattern's first dark ring, in wavelengths / NA
_MAX_FOCAL_SPREAD = 200  # in axial periods
_LAYERS = 4  # kernels of a depth-variant PSF; each costs a convolution of the stack
CUTOFF_TIMES_FWHM = 1.029  # from theory: 2 NA / wavelength, times 0.5145 wavelength / NA
_INDICES = "Air has 1.0, water 1.33 and oil 1.515."
_MEDIUM = f"{', '.join(MEDIA)}, or its refractive index."


class Optic(NamedTuple):
    """How a field of MicroscopePSF appears as a flag, and in the form."""

    flag: str
    label: str
    description: str
    example: str = ""
    modes: Sequence[str] = MODES  # that it applies to


def _within(low: float, high: float, remedy: str, optional: bool = False) -> Checked:
    """Returns a check that refuses only the implausible, such as a value in the wrong unit."""

    def check(name: str, value: Any) -> float:
        value = checks.number(f"The psf's {name}", value)
        if low <= value <= high:
            return value
        raise ValueError(
            f"The psf's {name} must be between {low:g} and {high:g}, not {value:g}. {remedy}"
        )

    return Checked.optional(check) if optional else Checked(check)


def _among(options: Sequence[str]) -> Checked:
    return Checked(lambda name, value: checks.choice(f"The psf's {name}", value, options), options)


def _index(name: str, medium: Any) -> float:
    if not isinstance(medium, str):
        return _within(1, 2, _INDICES).check(name, medium)
    known = checks.choice(f"The psf's {name}", medium.strip().lower(), list(MEDIA), " or a number")
    return MEDIA[known]


_ABERRATION = _within(-500, 500, "Give nanometres rms, such as 30.")


def _pair(name: str, pair: Any) -> tuple[float, ...]:
    if not checks.is_sequence(pair) or len(pair) != 2:
        raise ValueError(f"The psf's {name} must be two numbers, in nanometres rms.")
    return tuple(_ABERRATION.check(name, value) for value in pair)


@dataclass(frozen=True)
class MicroscopePSF(PSF):
    """The PSF of a fluorescence microscope. It needs the image's `pixel_size`.

    With three spatial axes, the first is the optical axis. With two, the sample is taken to be
    thin and in focus.

    Parameters
    ----------
    na : float
        The objective's numerical aperture.
    wavelength_nm : float
        The emission wavelength, in vacuum.
    immersion_index : float or {"air", "water", "silicone", "glycerol", "oil"}, optional
        Volumes need it, and so do `sample_index` and the vectorial model.
    mode : {"widefield", "confocal", "spinning-disk", "two-photon", "light-sheet"}
    pinhole_au : float
        A pinhole's diameter, in Airy units of the emitted light.
    excitation_nm : float, optional
        The laser's wavelength. Two-photon needs it; otherwise it defaults to `wavelength_nm`.
    model : {"scalar", "vectorial"}
        The vectorial model counts polarisation, which widens the spot at a high NA.
    sample_index : float or str, optional
        The refractive index of the sample or its mountant. By default it is `immersion_index`.
    depth_um : float
        How far the objects lie from the coverslip. Make it negative if the stack's planes run
        towards the coverslip. It needs `sample_index`.
    sheet_um : float, optional
        A light sheet's thickness, as a full width at half maximum. Volumes need it.
    pinhole_spacing : float
        The distance between a spinning disk's pinholes, in pinhole diameters.
    spherical_nm : float
        The objective's own spherical aberration, as a root mean square path. Its sign, and that of
        the astigmatism, change with the order of the planes.
    astigmatism_nm : (float, float)
        Astigmatism as two root mean square paths: along the image's axes, and along its diagonals.
    apodisation : float
        The amplitude at the aperture's edge is exp(-apodisation) of that at its centre.
    depth_slope : float
        Makes the PSF change through a volume: `depth_um` is then that of the middle plane, and
        grows by this for each µm along z. It is sample_index / immersion_index, whatever the sign
        of `depth_um`. Only the fluorescence method follows it.
    coma_nm : (float, float)
        Coma as two root mean square paths, along y and x. Its flare points to higher indices.
    """

    kind = "microscope"
    adjustable = False
    needs_pixel_size = True
    sees_fluorescence = True
    remedy = (
        "Check the pixel size, the NA and the wavelength, and that the data have not been "
        "deconvolved or denoised already."
    )
    na: Annotated[
        float,
        _within(0.01, _MAX_NA, "It follows the magnification on the objective."),
        Optic("na", "NA", "The numerical aperture: 1.4 in 63x/1.4.", "NA, e.g. 1.4"),
    ]
    wavelength_nm: Annotated[
        float,
        _within(100, 20_000, "Give nanometres, such as 520."),
        Optic("wavelength", "Emission", "The emission in nm, or 'transmitted'.", "nm, e.g. 520"),
    ]
    immersion_index: Annotated[
        float | str | None,
        Checked.optional(_index),
        Optic("immersion", "Immersion", f"Before the objective: {_MEDIUM}", "oil, water, air"),
    ] = None
    mode: Annotated[
        str, _among(MODES), Optic("microscope", "Microscope", "The kind of microscope.")
    ] = "widefield"
    pinhole_au: Annotated[
        float,
        _within(0, 20, "Give Airy units, not micrometres."),
        Optic(
            "pinhole", "Pinhole (AU)", "The pinhole's diameter in Airy units.", "1", PINHOLE_MODES
        ),
    ] = 1.0
    excitation_nm: Annotated[
        float | None,
        _within(100, 20_000, "Give nanometres, such as 488.", optional=True),
        Optic(
            "excitation",
            "Laser (nm)",
            "The laser's wavelength in nm, which two-photon needs.",
            "",
            (*PINHOLE_MODES, "two-photon"),
        ),
    ] = None
    model: Annotated[
        str,
        _among(MODELS),
        Optic("diffraction", "Diffraction", "Vectorial widens the spot by a tenth at NA 1.4."),
    ] = "scalar"
    sample_index: Annotated[
        float | str | None,
        Checked.optional(_index),
        Optic("sample_index", "Mountant", f"Around the sample: {_MEDIUM}", "as the immersion"),
    ] = None
    depth_um: Annotated[
        float,
        _within(-10_000, 10_000, "Give micrometres, such as 10."),
        Optic(
            "depth",
            "Depth (µm)",
            "The objects' depth in um; negative if z runs towards the coverslip.",
        ),
    ] = 0.0
    sheet_um: Annotated[
        float | None,
        _within(0.1, 200, "Give micrometres, such as 3.", optional=True),
        Optic("sheet", "Sheet (µm)", "The light sheet's FWHM in um.", "e.g. 3", ["light-sheet"]),
    ] = None
    pinhole_spacing: Annotated[
        float,
        _within(2, 50, "Give pinhole diameters, such as 5."),
        Optic(
            "pinhole_spacing",
            "Disk spacing",
            "Between a disk's pinholes, in their diameters.",
            "5",
            ["spinning-disk"],
        ),
    ] = 5.0
    spherical_nm: Annotated[float, _ABERRATION] = 0.0
    astigmatism_nm: Annotated[tuple[float, float], Checked(_pair)] = (0.0, 0.0)
    apodisation: Annotated[float, _within(0, 10, "A usual objective has under 1.")] = 0.0
    depth_slope: Annotated[
        float,
        _within(-2, 2, "It is sample_index / immersion_index, such as 0.9."),
        Optic(
            "depth_slope",
            "Depth per µm",
            "Gives each plane its own PSF; the depth is then the middle plane's. It is the "
            "mountant's index over the immersion's, such as 0.9.",
        ),
    ] = 0.0
    coma_nm: Annotated[tuple[float, float], Checked(_pair)] = (0.0, 0.0)

    def __post_init__(self) -> None:
        validate(self)
        if self.mode == "spinning-disk" and self.pinhole_au < 0.1:
            problem = "The psf's pinhole_au must be between 0.1 and 20 for a spinning disk."
            raise about("pinhole_au", ValueError(problem))
        needs = {
            "excitation_nm": self.mode == "two-photon"
            and "A two-photon psf needs the laser's excitation_nm, such as 920.",
            "depth_um": self.depth_slope
            and "The psf's depth_slope needs depth_um, the depth of the middle plane.",
            "sample_index": self.depth_um and f"The psf's depth_um needs sample_index. {_INDICES}",
            "immersion_index": (self.model == "vectorial" or self.sample_index)
            and f"A psf that is vectorial or has a sample_index needs immersion_index. {_INDICES}",
        }
        for name, need in needs.items():
            if need and not getattr(self, name):
                raise about(name, ValueError(need))
        if self.immersion_index is not None and self.na >= float(self.immersion_index):
            problem = (
                f"The psf's na, {self.na:g}, must be below its immersion_index, "
                f"{self.immersion_index:g}. {_INDICES}"
            )
            raise about("na", ValueError(problem))

    @classmethod
    def per_channel(cls, given: Mapping[str, Any]) -> list[Self]:
        """Returns one PSF, or one for each channel if some of these arguments are tuples."""
        lists = {name: value for name, value in given.items() if isinstance(value, tuple)}
        if len(set(map(len, lists.values()))) > 1:
            raise ValueError(f"{' and '.join(lists)} need one value, or one for every channel.")
        rows = list(zip(*lists.values(), strict=True)) or [()]
        return [cls(**{**given, **dict(zip(lists, one, strict=True))}) for one in rows]

    def describe(self, ndim: int) -> str:
        laser = self.mode != "widefield" and self.excitation_nm
        astigmatism, coma = math.hypot(*self.astigmatism_nm), math.hypot(*self.coma_nm)
        terms = (
            f"NA {self.na:.3g}, emission {self.wavelength_nm:.0f} nm",
            laser and f"excitation {laser:.0f} nm",
            self.mode in PINHOLE_MODES and f"pinhole {self.pinhole_au:.2g} AU",
            self.sheet_um and f"sheet {self.sheet_um:.3g} µm",
            ndim > 2 and self.immersion_index and f"immersion index {self.immersion_index}",
            self.depth_um and f"sample index {self.sample_index:.3g}",
            self.depth_um and f"depth {abs(self.depth_um):.2g} µm",
            self.spherical_nm and f"spherical aberration {abs(self.spherical_nm):.0f} nm rms",
            astigmatism and f"astigmatism {astigmatism:.0f} nm rms",
            coma and f"coma {coma:.0f} nm rms",
            self.apodisation and f"apodisation {self.apodisation:.2g}",
        )
        optics = ", ".join(term for term in terms if isinstance(term, str))
        return f"a {self.model} {self.mode} PSF ({optics})"

    def kernel(self, grid: Grid) -> np.ndarray:
        if grid.ndim not in (2, 3):
            raise ValueError(
                f"A microscope psf has 2 or 3 spatial axes, not {grid.ndim}. Change axes."
            )
        if grid.ndim == 3 and self.immersion_index is None:
            raise ValueError(f"A microscope psf for a volume needs immersion_index. {_INDICES}")
        if grid.ndim == 3 and self.mode == "light-sheet" and self.sheet_um is None:
            raise ValueError(
                "A light-sheet psf for a volume needs sheet_um, the sheet's thickness."
            )
        optics = self._optics(grid.ndim)
        if optics.focal_spread > _MAX_FOCAL_SPREAD * optics.period:
            raise ValueError(
                f"At a depth_um of {self.depth_um:g} these optics have no focus left. Check that "
                "it is in micrometres, and check both refractive indices."
            )
        # Unlike the even aberrations, coma looks the same from both sides of the focus.
        zernikes = *map(self._path_um, self.astigmatism_nm), *(nm / 1000 for nm in self.coma_nm)
        kernel = draw(optics, zernikes, grid, grid.output_pixel_um("A microscope psf"))
        return kernel[::-1] if self.depth_um < 0 and grid.ndim == 3 else kernel

    @property
    def varies(self) -> bool:
        return bool(self.depth_slope) and self.sample_index != self.immersion_index

    def layers(self, grid: Grid) -> tuple[Layer, ...]:
        if not self.varies or grid.ndim != 3 or grid.shape is None or grid.shape[0] < 2:
            return ()
        step = grid.output_pixel_um("A microscope psf")[0] * grid.factor[0]
        middle = (grid.shape[0] - 1) / 2
        # Beyond the coverslip there is no sample, and the PSF stays that of its surface.
        to_coverslip = -self.depth_um / (self.depth_slope * step)
        ends = np.sort(np.clip([to_coverslip, -np.copysign(np.inf, to_coverslip)], -middle, middle))
        return tuple(
            Layer(float(middle + offset), self.moved(offset * step).kernel(grid))
            for offset in np.linspace(ends[0], ends[1], _LAYERS)
        )

    @property
    def focal_spread(self) -> float:
        """The range of z, in µm, over which aberration spreads the foci of the rays."""
        return self._optics(2).focal_spread

    @property
    def deepening(self) -> float:
        """How far the paraxial focus moves in the sample, for each µm of the objective's travel."""
        return float(self.sample_index or 1) / float(self.immersion_index or 1)

    def moved(self, distance_um: float) -> Self:
        if not self.varies:
            return self
        sign = np.sign(self.depth_um)
        depth = max(sign * (self.depth_um + self.depth_slope * distance_um), 1e-3)
        return replace(self, depth_um=float(sign * depth))

    def _path_um(self, nm: float) -> float:
        """Returns an aberration in µm, negated if the kernel will be flipped along z afterwards."""
        return -nm / 1000 if self.depth_um < 0 else nm / 1000

    def _optics(self, ndim: int) -> Optics:
        immersion = float(self.immersion_index or _MAX_NA + 0.1)  # no plane in focus depends on it
        emission = self.wavelength_nm / 1000
        excitation = (self.excitation_nm or self.wavelength_nm) / 1000
        mode = "widefield" if self.mode == "light-sheet" and ndim == 2 else self.mode
        return Optics(
            na=self.na,
            immersion=immersion,
            sample=float(self.sample_index or immersion),
            depth=abs(self.depth_um),
            vectorial=self.model == "vectorial",
            spherical=self._path_um(self.spherical_nm),
            apodisation=self.apodisation,
            mode=mode,
            wavelength=excitation if mode == "two-photon" else emission,
            excitation=excitation,
            pinhole=self.pinhole_au * _AIRY_RADIUS * emission / self.na,
            spacing=self.pinhole_spacing,
            sheet=(self.sheet_um or 0.0) * (mode == "light-sheet"),
        )


OPTICS = {
    field.name: mark
    for field in fields(MicroscopePSF)
    for mark in get_args(field.type)
    if isinstance(mark, Optic)
}


@dataclass(frozen=True)
class AiryPSF(PSF):
    """Airy's pattern in a plane, and with its cone of haze in a volume.

    It is a widefield PSF given by its width alone, for an image whose optics are unknown.

    Parameters
    ----------
    fwhm : float or tuple of float
        The full width at half maximum in input pixels, or one per spatial axis.
    """

    kind = "airy"
    trust = 0.6  # an estimated width includes the objects' own, and more draws them as specks
    fwhm: float | tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "fwhm", checks.numbers("The psf's fwhm", self.fwhm, above=0.01))

    def describe(self, ndim: int) -> str:
        return f"an Airy PSF (FWHM {listed(self.fwhm)} input pixels)"

    def kernel(self, grid: Grid) -> np.ndarray:
        if grid.ndim not in (2, 3):
            raise ValueError(f"An Airy psf has 2 or 3 spatial axes, not {grid.ndim}. Change axes.")
        widths = checks.per_axis("The psf's fwhm", self.fwhm, grid.ndim)
        # In units of its own FWHM, the PSF is much the same for any objective, so one stands for
        # all. These are its theoretical widths at a wavelength of 1 µm.
        na, index = 1.2, 1.4
        axial, lateral = 0.9 / (index - math.sqrt(index**2 - na**2)), CUTOFF_TIMES_FWHM / (2 * na)
        pixel = tuple(np.divide((axial, lateral, lateral)[-grid.ndim :], widths).tolist())
        return MicroscopePSF(na, 1000, index).kernel(replace(grid, pixel_size_um=pixel))

"""Finds the OME-XML of a multi-file OME-TIFF set, and the files that hold each of its images.

As the OME-TIFF specification allows, the XML may be in each TIFF, in one of them, or in a
companion file. The TiffData elements name each plane's file by its UUID and file name.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from napari_rwpsr.io.formats.tiff_pixels import complaints_collected
from napari_rwpsr.io.metadata.ome_xml import images_in
from napari_rwpsr.io.support.text import decoded, metadata_bytes

COMPANION_SUFFIX = ".ome"


@dataclass(frozen=True, eq=False)
class Description:
    """A set's parsed OME-XML, as seen from one of its files."""

    root: Element
    path: Path  # the file that was asked for
    uuid: str | None  # the UUID of that file
    home: Path  # the file that holds the description

    @cached_property
    def images(self) -> list[Element]:
        return images_in(self.root)

    def files_of(self, image: Element) -> list[Path]:
        links = image.findall("{*}Pixels/{*}TiffData/{*}UUID")
        return list(dict.fromkeys(map(self._file, links))) or [self.home]

    def _file(self, link: Element) -> Path:
        if self.uuid and (link.text or "").strip() == self.uuid:
            return self.path  # whatever it is called now
        return self.path.parent / link.get("FileName", self.path.name)

    @cached_property
    def own(self) -> list[int]:
        """The numbers of the images with planes in this file, or of all for a companion file."""
        numbers = range(len(self.images))
        return [n for n in numbers if self.path in self.files_of(self.images[n])] or list(numbers)

    def only(self, number: int) -> str:
        """Returns the XML of one image, so that tifffile does not look for the others' files."""
        image = self.images[number]
        links = image.iterfind("{*}Pixels/{*}TiffData/{*}UUID")
        uuid = next((link.text for link in links if self._file(link) == self.path), self.uuid)
        root = Element(self.root.tag, {"UUID": uuid} if uuid else {})
        others = set(self.images) - {image}
        root.extend(one for one in self.root if one not in others)
        return ElementTree.tostring(root, encoding="unicode")


def describe(path: Path, xml: str | bytes | None) -> Description | None:
    """Returns the description that the file's own `xml` holds or points to, or else None."""
    with suppress(ElementTree.ParseError, OSError, tifffile.TiffFileError):
        root, home = _parsed(xml), path
        uuid, pointer = root.get("UUID"), root.find("{*}BinaryOnly")
        if pointer is not None:
            home = path.parent / pointer.get("MetadataFile", "")
            root = _parsed(_own_xml(home))
        links = {(link.text or "").strip() for link in root.iterfind(".//{*}TiffData/{*}UUID")}
        if uuid is None and len(links) == 1 and path.suffix.lower() != COMPANION_SUFFIX:
            uuid = links.pop()  # it names one file only, which must be itself
        if images_in(root):
            return Description(root, path, uuid, home)
    return None


def _parsed(xml: str | bytes | None) -> Element:
    """Parses XML, even if an editor saved it in another encoding than the one it declares."""
    if isinstance(xml, bytes):
        with suppress(ElementTree.ParseError):
            return ElementTree.fromstring(xml)
        xml = decoded(xml).lstrip()
    return ElementTree.fromstring(xml or "")


def _own_xml(path: Path) -> str | bytes | None:
    if not path.is_file():
        return None
    if not path.name.lower().endswith((".tif", ".tiff", ".btf", ".tf2", ".tf8")):
        return metadata_bytes(path)
    with tifffile.TiffFile(path) as tif:
        return tif.ome_metadata


def members(path: Path) -> frozenset[Path]:
    """Returns the TIFFs that are read with this file: its set, or else only the file itself."""
    with complaints_collected(), suppress(Exception):  # a fault is reported when it is read
        whole_set = path.suffix.lower() == COMPANION_SUFFIX
        if whole_set:
            found = describe(path, metadata_bytes(path))
        else:
            with tifffile.TiffFile(path) as tif:
                found, whole_set = describe(path, tif.ome_metadata), tif.is_mmstack
        if found is not None:
            images = found.images if whole_set else [found.images[n] for n in found.own]
            files = {file for image in images for file in found.files_of(image)}
            if path in files or path.suffix.lower() == COMPANION_SUFFIX:
                return frozenset(file.resolve() for file in files)
    return frozenset([path.resolve()])


def one_of_each_set(paths: list[Path]) -> list[Path]:
    """Returns the paths, without those that are read as part of an earlier one's set."""
    tiffs = (".tif", ".tiff", ".btf", ".tf8", COMPANION_SUFFIX)
    kept, covered = set(), set[Path]()
    # Companions go last: they add nothing if their TIFFs are listed.
    for path in sorted(paths, key=lambda path: path.suffix.lower() == COMPANION_SUFFIX):
        if path.resolve() in covered:  # each file of a large set may hold megabytes of XML
            continue
        own = members(path) if path.suffix.lower() in tiffs else frozenset([path.resolve()])
        if not own <= covered:
            kept.add(path)
        covered |= own
    return [path for path in paths if path in kept]

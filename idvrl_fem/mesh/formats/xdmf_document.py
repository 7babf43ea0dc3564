"""The XML of an XDMF file, with its references followed and its arrays loaded."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from idvrl_fem.mesh.formats.hdf import check_length, open_hdf, values_of
from idvrl_fem.mesh.formats.numbers import parse_numbers, whole
from idvrl_fem.mesh.raw import ENDS_EARLY
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError


class Document:
    def __init__(self, source: Source) -> None:
        self._folder, self._top = source.path.parent, Element("")
        try:
            self._top.append(fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", source.text)))
        except ParseError as error:
            raise InputError(f"the XML is damaged ({error}), or {ENDS_EARLY}") from None

    def _at(self, path: str) -> list[Element]:
        """What a pointer or a reference leads to. Of XPath, ElementTree knows enough."""
        path = re.sub(r"\[@(\w+) *= *(\w+)\]", r"[@\1='\2']", path.strip())
        # A position after another test counts among the elements that passed it.
        steps, found = re.findall(r"(/+(?:[^/\[]|\[[^\]]*\])+)", path), [self._top]
        for step in steps:
            stem, position = re.fullmatch(r"(.*?)(?:\[(\d+)\])?", step).groups()  # type: ignore[union-attr]
            found = [child for parent in found for child in parent.findall("." + stem)]
            found = found[int(position) - 1 : int(position)] if position else found
        if not steps or not found:
            raise InputError(f"the reference '{path[:80]}' leads nowhere")
        return found

    def _children(self, parent: Element, tag: str) -> Iterator[Element]:
        for child in parent:
            found = [child]
            if child.tag.endswith("}include"):
                pointer = re.fullmatch(r"xpointer\((.*)\)", child.get("xpointer", ""))
                if child.get("href") or not pointer:
                    raise InputError("this xi:include is not followed. Save the mesh as one file")
                tags = re.findall(r"self::(\w+)", pointer[1])
                found = (
                    self._at(re.sub(r"\[self::.*\]$", "", pointer[1]))
                    if tag in (tags or [tag])
                    else []
                )
            for element in (element for element in found if element.tag == tag):
                if reference := element.get("Reference"):
                    element = self._at((element.text or "") if reference == "XML" else reference)[0]
                yield element

    def child(self, parent: Element, tag: str) -> Element:
        for element in self._children(parent, tag):
            return element
        raise ValueError(f"a {parent.tag} has no {tag}")

    def grids(self, parent: Element | None = None) -> Iterator[Element]:
        for grid in self._children(
            self._at("/Xdmf/Domain")[0] if parent is None else parent, "Grid"
        ):
            if grid.get("GridType", "").lower() in ("collection", "tree"):
                yield from self.grids(grid)
            else:
                yield grid
            if parent is not None and parent.get("CollectionType", "").lower() == "temporal":
                return

    def points(self, grid: Element) -> Floats:
        geometry = self.child(grid, "Geometry")
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"the geometry '{kind}' is not read. Save the mesh as .vtu")
        items = [self.values(item) for item in self._children(geometry, "DataItem")]
        points = np.column_stack(
            [item.reshape(-1, 1 if "_" in kind else len(kind)) for item in items]
        )
        return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))

    def on_cells(self, grid: Element) -> Iterator[tuple[str, Any]]:
        for attribute in self._children(grid, "Attribute"):
            if attribute.get("Center", "").lower() == "cell":
                item = self.child(attribute, "DataItem")
                if _is_plain(item) and (values := self.values(item)).size == len(values):
                    yield attribute.get("Name") or "cells", values.ravel()

    def sets(self, grid: Element, kind: str) -> Iterator[tuple[str, Ints]]:
        for listed in self._children(grid, "Set"):
            if (listed.get("SetType") or listed.get("Type", "")).lower() == kind:
                yield (
                    listed.get("Name") or "set",
                    whole(self.values(self.child(listed, "DataItem"))),
                )

    def values(self, item: Element) -> Any:
        if not _is_plain(item):
            raise InputError(f"a DataItem of type '{item.get('ItemType')}' is not read")
        shape = [int(length) for length in item.get("Dimensions", "").split()]
        check_length(math.prod(shape))
        kind = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if storage == "XML":
            values = parse_numbers(text)
            return (values if kind == "float" else whole(values)).reshape(shape or -1)
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            with open_hdf(self._beside(name)) as file:
                return values_of(file[dataset])
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        size = "1" if "char" in kind else item.get("Precision", "4")
        number = np.dtype(order + kind[0].replace("c", "i") + size)
        offset = int(item.get("Seek", "0"))
        return np.fromfile(self._beside(text), number, math.prod(shape), offset=offset).reshape(
            shape
        )

    def _beside(self, name: str) -> Path:
        """Writers may name the folder in which the file once lay."""
        relative = Path(name.replace("\\", "/"))
        for path in (self._folder / relative, self._folder / relative.name):
            if path.is_file():
                return path
        raise InputError(f"its data file '{name}' is missing. Copy it beside the mesh file")


def _is_plain(item: Element) -> bool:
    return item.get("ItemType", "Uniform").lower() == "uniform"

import h5py
import numpy as np
import pytest

import jaxvem as vem
from tests.meshes import named_areas

# A node is written as a tuple of its label, its value, and its children by name.
LEFT, RIGHT, TOP = [[1, 1, 1], [1, 3, 3]], [[3, 1, 1], [3, 3, 3]], [[1, 1, 3], [3, 3, 3]]


def write(parent, nodes):
    for name, (label, value, *children) in nodes.items():
        group = parent.create_group(name)
        group.attrs["label"] = np.bytes_(label)
        if value is not None:
            is_text = isinstance(value, str)
            group[" data"] = np.frombuffer(value.encode(), np.int8) if is_text else value
        write(group, children[0] if children else {})


def read(folder, dimension=3, **nodes):
    with h5py.File(folder / "a.cgns", "w") as file:
        write(file, {"Base": ("CGNSBase_t", [dimension, dimension], nodes)})
    return vem.read_mesh(folder / "a.cgns")


def zone(start=0, conditions=None, joins=None, shape=(3, 3, 3), size=1.0, **others):
    """Return a structured zone with the spacing ``size``, which begins ``start`` cells along x."""
    points = size * np.indices(shape[::-1], dtype=float)[::-1]
    points[0] += size * start
    axes = {f"Coordinate{axis}": ("DataArray_t", x) for axis, x in zip("XYZ", points, strict=False)}
    children = {
        "ZoneType": ("ZoneType_t", "Structured"),
        "GridCoordinates": ("GridCoordinates_t", None, axes),
        "ZoneBC": ("ZoneBC_t", None, conditions or {}),
        "ZoneGridConnectivity": ("ZoneGridConnectivity_t", None, joins or {}),
    }
    return "Zone_t", [shape, np.subtract(shape, 1), 0 * np.array(shape)], children | others


def condition(kind, where, family=None, label="BC_t", **others):
    named = {"FamilyName": ("FamilyName_t", family)} if family else {}
    return label, kind, {"PointRange": ("IndexRange_t", where), **named, **others}


def family(kind, **others):
    return "Family_t", None, {"any name": ("FamilyBC_t", kind), **others}


def units(length):
    words = "Kilogram", length, "Second", "Kelvin", "Radian"
    return "DimensionalUnits_t", "".join(word.ljust(32) for word in words)


def test_structured_zones_are_joined_and_share_a_name_of_one_kind(tmp_path):
    top = {"top": condition("BCSymmetryPlane", TOP)}
    near, far = ({"end": condition(*end)} for end in [("BCWall", LEFT), ("BCWallViscous", RIGHT)])
    mesh = read(tmp_path, near=zone(0, top | near), far=zone(2, top | far))
    assert named_areas(mesh) == {"top": 8, "end": 8, "boundary": 24}
    assert mesh.boundary_types == {"top": "symmetry"} and mesh.region_names == ("far", "near")


def test_a_name_with_two_types_is_prefixed_with_the_zone(tmp_path):
    a, b = ({"BC1": condition(kind, TOP)} for kind in ("BCWall", "BCSymmetryPlane"))
    mesh = read(tmp_path, A=zone(0, a), B=zone(2, b))
    assert named_areas(mesh) == {"A/BC1": 4, "B/BC1": 4, "boundary": 32}
    assert mesh.boundary_types == {"B/BC1": "symmetry"}


def test_a_condition_without_a_type_inherits_that_of_its_family(tmp_path):
    conditions = {
        "own": condition("BCWall", LEFT, "planes"),
        "nested": condition("FamilySpecified", RIGHT, "/Base/planes/inner"),
        "plain": condition("FamilySpecified", TOP, "planes"),
    }
    planes = family("BCSymmetryPlane", inner=("Family_t", None))
    mesh = read(tmp_path, A=zone(0, conditions), planes=planes)
    assert mesh.boundary_types == {"nested": "symmetry", "plain": "symmetry"}


@pytest.mark.parametrize("kind", ["BCWall", "UserDefined"])
def test_a_wall_that_only_one_zone_names_has_that_name_on_both_sides(tmp_path, kind):
    plate = {"plate": condition(kind, [[3, 1, 1], [3, 2, 3]])}
    join = {"join": condition("B", [[3, 2, 1], [3, 3, 3]], label="GridConnectivity1to1_t")}
    mesh = read(tmp_path, A=zone(0, plate, join), B=zone(2))
    assert named_areas(mesh) == {"plate": 2 * 2, "boundary": 40}


def test_a_named_join_stays_open_but_a_wall_inside_a_zone_is_a_baffle(tmp_path):
    conditions = {
        "middle": condition("UserDefined", RIGHT),
        "fin": condition("BCWall", [[2, 1, 1], [2, 2, 2]]),
    }
    join = {"join": condition("B", RIGHT, label="GridConnectivity1to1_t")}
    mesh = read(tmp_path, A=zone(0, conditions, join), B=zone(2))
    assert named_areas(mesh) == {"fin": 2, "boundary": 40}


def test_walls_by_vertices_between_unstructured_zones(tmp_path):
    """The wall condition lists every point, including all those of the join."""

    def block(start, side):
        *_, children = zone(start, shape=(2, 3, 2))
        first = np.array([1, 2, 4, 3, 7, 8, 10, 9])
        section = {
            "ElementRange": ("IndexRange_t", [1, 2]),
            "ElementConnectivity": ("DataArray_t", np.r_[first, first + 2]),
        }
        every, upper = (
            {"PointList": ("IndexArray_t", points)}
            for points in (np.arange(1, 13), np.add([3, 5, 9, 11], side))
        )
        children |= {
            "ZoneType": ("ZoneType_t", "Unstructured"),
            "cells": ("Elements_t", [17, 0], section),
            "ZoneBC": ("ZoneBC_t", None, {"walls": ("BC_t", "BCWall", every)}),
            "joins": ("ZoneGridConnectivity_t", None, {"join": ("GridConnectivity_t", "", upper)}),
        }
        return "Zone_t", [12, 2, 0], children

    mesh = read(tmp_path, A=block(0, 1), B=block(1, 0))
    assert named_areas(mesh) == {"walls": 18} and not mesh.topology.cell_components.any()


def test_joins_of_one_name_keep_their_sides_apart(tmp_path):
    def joins(other, outer, inner, shift):
        periodic = "Periodic_t", None, {"Translation": ("DataArray_t", [shift, 0, 0])}
        properties = "GridConnectivityProperty_t", None, {"Periodic": periodic}
        abutting = {"GridConnectivityType": ("GridConnectivityType_t", "Abutting")}
        return {
            "end": condition(other, outer, label="GridConnectivity1to1_t", more=properties),
            "seam": condition(other, inner, label="GridConnectivity_t", **abutting),
        }

    fine = joins("A", [[5, 1, 1], [5, 5, 5]], [[1, 1, 1], [1, 5, 5]], -4.0)
    coarse = zone(0, joins=joins("B", LEFT, RIGHT, 4.0))
    mesh = read(tmp_path, A=coarse, B=zone(4, joins=fine, shape=(5, 5, 5), size=0.5))
    types = {"A/end": "cyclic", "B/end": "cyclic", "A/seam": "interface", "B/seam": "interface"}
    assert mesh.boundary_types == types


def test_zones_in_different_units_meet(tmp_path, caplog):
    far = zone(2, size=0.1, own=units("Centimeter"))
    mesh = read(tmp_path, A=zone(0), B=far, general=units("Millimeter"))
    assert named_areas(mesh) == {"boundary": pytest.approx(40)}
    assert "converted all blocks to millimetres" in caplog.text


def test_normalised_coordinates_have_the_unit_of_their_conversion(tmp_path, caplog):
    block, base = zone(), {"u": units("Meter"), "c": ("DataClass_t", "NormalizedByDimensional")}
    read(tmp_path, A=block, **base | {"u": units("Inch")})
    assert not caplog.text
    axes = block[2]["GridCoordinates"][2]
    for name, factors in zip(axes, [(0.01, 0.05), (0.02, 0.0), (0.01, 0.0)], strict=True):
        axes[name] = *axes[name], {"DataConversion": ("DataConversion_t", factors)}
    mesh = read(tmp_path, A=block, **base)
    assert mesh.points.max(axis=0) == pytest.approx([7, 4, 2]) and "centimetres" in caplog.text


def test_an_axisymmetric_base_revolves_about_its_declared_axis(tmp_path):
    vectors = {
        "AxisymmetryReferencePoint": ("DataArray_t", np.float32([1, 7])),
        "AxisymmetryAxisVector": ("DataArray_t", np.float32([0, -1])),
    }
    blocks = {"A": zone(1, {"line": condition("BCGeneral", [[1, 1], [1, 3]])}, shape=(3, 3))}
    blocks["B"] = zone(3, {"ring": condition("BCWall", [[1, 1], [1, 2]])}, shape=(3, 3))
    mesh = read(tmp_path, 2, **blocks, Axisymmetry=("Axisymmetry_t", None, vectors))
    assert 360 * mesh.volume == pytest.approx(np.pi * 4**2 * 2)
    assert 360 * named_areas(mesh)["ring"] == pytest.approx(2 * (2 * np.pi * 2))  # both sides
    assert mesh.boundary_types == {"back": "wedge", "front": "wedge", "line": "axis"}
    assert not mesh.topology.cell_components.any()

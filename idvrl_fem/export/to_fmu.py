"""The C controller as an FMU for co-simulation, by version 2.0 of the FMI standard."""

import hashlib
import io
import math
import re
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from idvrl_fem.export.to_c import c_files, rendered
from idvrl_fem.runs.trained_policy import TrainedPolicy
from idvrl_fem.runtime.compilers import c_compiler
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_BINARIES = {"linux": "linux64/{}.so", "darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}
_NOT_IN_XML = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class _Variable(NamedTuple):
    """An output has no `start`."""

    name: str
    kind: str
    start: str | None
    description: str


def _variables(policy: TrainedPolicy, actuators: list[str]) -> list[_Variable]:
    """Those of each kind are in the order of their value references."""
    count, service, core = math.prod(policy.reading_shape), policy.service, policy.core
    names = policy.reading_names if len(policy.reading_names) >= count else [""] * count
    usual = core.mean.ravel() if core.linear is None else core.linear.centre
    found = [
        _Variable(name or f"reading {k}", "Real", repr(float(value)), "A sensor's reading")
        for k, (name, value) in enumerate(zip(names[:count], usual, strict=False))
    ]
    found += [
        _Variable(name, "Real", repr(sum(ends) / 2), "A set-point")
        for name, ends in policy.set_points.items()
    ]
    found += [
        _Variable(f"{name} applied", "Real", repr(float(value)), "What acts in manual operation")
        for name, value in zip(actuators, service.first, strict=True)
    ]
    found += [_Variable(name, "Real", None, "A control") for name in actuators]
    found += [_Variable("manual", "Boolean", "false", "Someone else drives the plant")]
    found += [_Variable("fault", "Boolean", None, "An input is bad")]
    taken: set[str] = set()
    for k, variable in enumerate(found):
        name = _NOT_IN_XML.sub(" ", variable.name)
        while name in taken:
            name += "'"
        found[k] = variable._replace(name=name)
        taken.add(name)
    return found


def _model_description(variables: list[_Variable], name: str, guid: str, period: float) -> bytes:
    facts = {"fmiVersion": "2.0", "modelName": name, "guid": guid, "generationTool": "idvrl-fem"}
    root = Element(
        "fmiModelDescription", facts, description=f"A controller that acts every {period:g}"
    )
    abilities = ("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate")
    kind = dict.fromkeys((*abilities, "canNotUseMemoryManagementFunctions"), "true")
    sources = SubElement(
        SubElement(root, "CoSimulation", kind, modelIdentifier=name), "SourceFiles"
    )
    SubElement(sources, "File", name=f"{name}_fmu.c")
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(period))
    listed, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    unknowns = [SubElement(structure, it) for it in ("Outputs", "InitialUnknowns")]
    references = {"Real": 0, "Boolean": 0}
    for index, it in enumerate(variables, start=1):
        facts = {"name": it.name, "valueReference": str(references[it.kind])}
        facts |= {"causality": "output" if it.start is None else "input"}
        facts |= {"variability": "discrete", "description": it.description}
        references[it.kind] += 1
        start = {} if it.start is None else {"start": it.start}
        SubElement(SubElement(listed, "ScalarVariable", facts), it.kind, start)
        for each in unknowns if it.start is None else ():
            SubElement(each, "Unknown", index=str(index))
    indent(root)
    return bytes(tostring(root, encoding="UTF-8", xml_declaration=True))


def _binary(sources: dict[str, bytes], name: str) -> dict[str, bytes]:
    """For this machine."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            for file, content in sources.items():
                Path(folder, file).write_bytes(content)
            flags = "-std=c99", "-O2", "-shared", "-fPIC", f"{name}_fmu.c", "-lm", "-o", "built"
            subprocess.run([*c_compiler(), *flags], cwd=folder, check=True, capture_output=True)
            place = _BINARIES[sys.platform].format(name)
            return {f"binaries/{place}": next(Path(folder).glob("built*")).read_bytes()}
    except (OSError, KeyError, subprocess.CalledProcessError) as error:
        _log.warning(
            "the FMU holds only its sources, since they could not be compiled here (%s). Your tool "
            "may compile them, as `fmpy compile` does",
            error,
        )
        return {}


def fmu(policy: TrainedPolicy, description: list[str], name: str, actuators: list[str]) -> bytes:
    sources, variables = c_files(policy, description, name), _variables(policy, actuators)
    digest = hashlib.sha256(repr([sources, variables]).encode(errors="replace")).digest()
    guid, period = f"{{{uuid.UUID(bytes=digest[:16])}}}", float(policy.period or 1.0)
    starts = [it.start for it in variables if it.kind == "Real" and it.start is not None]
    facts = {"name": name, "NAME": name.upper(), "guid": guid, "starts": starts, "period": period}
    sources[f"{name}_fmu.c"] = rendered("fmu.c", facts)
    files = {"modelDescription.xml": _model_description(variables, name, guid, period)}
    files |= {f"sources/{file}": it for file, it in sources.items()} | _binary(sources, name)
    files["documentation/description.txt"] = "\n".join(description).encode(errors="replace")
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for file, own in files.items():  # With no date, so that the same run gives the same file.
            archive.writestr(zipfile.ZipInfo(file), own, zipfile.ZIP_DEFLATED)
    return content.getvalue()

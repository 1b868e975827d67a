"""Makes one model of a document that is built from modules: SBML's package comp.

libSBML flattens it. That library would open any file or URL that a document names. So the files are
found and read here, within the model's own folder, and libSBML is shown checked copies alone.
"""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from t4exp.errors import InputError, import_extra, one_line
from t4exp.inputs import read_input
from t4exp.plants.equations import document
from t4exp.plants.equations.document import (
    ANTIMONY_SUFFIXES,
    Opened,
    Sbml,
    read_document,
    refuse_unsupported,
)

MAX_FILES = 50
MAX_MODULES = 2000  # that are laid out in the flat model
_NAMED_FILE = re.compile(
    rb"<(?:\w+:)?externalModelDefinition\b[^>]*?\bsource\s*=\s*([\"'])(.*?)\1", re.DOTALL
)

Files = tuple[tuple[Path, bytes], ...]  # the model's own first


def read_files(path: Path) -> Files:
    """Return a model's file, and all that it names, each with its content."""
    files = {path.resolve(): _read(path)}
    folder = path.resolve().parent
    waiting = list(files)
    while waiting:
        naming = waiting.pop()
        for _, source in _NAMED_FILE.findall(files[naming]):
            name = source.decode(errors="replace")
            named = _beside(naming, name)
            if ":" in name or not named.is_relative_to(folder):
                raise InputError(f"it names {name}, which is outside its own folder")
            if named in files:
                continue
            if len(files) == MAX_FILES:
                raise InputError(f"it names more than the limit of {MAX_FILES} files")
            try:
                files[named] = _read(named)
            except InputError as error:
                raise InputError(f"it names {name}, which {error}") from error
            waiting.append(named)
    return tuple(files.items())


def open_model(files: Files) -> Opened:
    """Return the first file's document as one flat model, or refuse what cannot be solved."""
    path, content = files[0]
    opened = read_document(content, path.suffix.lower() in ANTIMONY_SUFFIXES)
    if opened.document.getPlugin("comp"):
        with tempfile.TemporaryDirectory() as folder:
            _point_to_copies(opened.document, [path], dict(files), Path(folder))
            _flatten(opened.document)
    refuse_unsupported(opened.document.getModel())
    return opened


def _read(path: Path) -> bytes:
    try:
        if path.stat().st_size > document.MAX_BYTES:
            raise InputError(f"is larger than the limit of {document.MAX_BYTES:,} bytes")
        return read_input(path)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from error


def _beside(naming: Path, name: str) -> Path:
    return (naming.parent / name).resolve()


def _point_to_copies(
    naming: Sbml, chain: list[Path], files: Mapping[Path, bytes], folder: Path
) -> None:
    """`chain` holds the files that led to this document, and at last its own."""
    libsbml = import_extra("libsbml", "sbml")
    modules = naming.getPlugin("comp")
    if not modules:
        return
    for definition in modules.getListOfExternalModelDefinitions():
        named = _beside(chain[-1], definition.getSource())
        if named not in files:
            raise InputError(f"it names {definition.getSource()}, which is not in its own folder")
        if named in chain:
            raise InputError(f"its files name each other in a circle, through {named.name}")
        copy = folder / f"{list(files).index(named)}.xml"
        if not copy.exists():
            opened = read_document(files[named], is_antimony=False)
            _point_to_copies(opened.document, [*chain, named], files, folder)
            libsbml.writeSBMLToFile(opened.document, str(copy))
        definition.setSource(str(copy))
        definition.unsetMd5()


def _flatten(opened: Sbml) -> None:
    libsbml = import_extra("libsbml", "sbml")
    _count_modules(opened.getModel(), so_far=0)
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "requiredOnly")
    opened.getErrorLog().clearLog()
    if opened.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = [opened.getError(index).getMessage() for index in range(opened.getNumErrors())]
        raise InputError(f"its modules cannot be flattened: {one_line(errors[-1:])[:300]}")


def _count_modules(model: Sbml, so_far: int) -> int:
    """Stop at the limit, since modules that each hold two of the next soon fill any memory."""
    modules = model.getPlugin("comp")
    if not modules:
        return so_far
    for submodel in modules.getListOfSubmodels():
        so_far += 1
        if so_far > MAX_MODULES:
            raise InputError(f"it has more than the limit of {MAX_MODULES:,} modules")
        inner = model.getSBMLDocument().getPlugin("comp").getModel(submodel.getModelRef())
        if inner is not None and inner.getElementName() == "externalModelDefinition":
            inner = inner.getReferencedModel()
        if inner is None:
            raise InputError(f"its module {submodel.getModelRef()} is defined nowhere")
        so_far = _count_modules(inner, so_far)
    return so_far

"""BIDS file names, and the entities in them."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

Entities = dict[str, str]

# BIDS has no entity for a condition; `cond` is ours.
ENTITY_ORDER = ["sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk"]
ENTITY_ORDER += ["space", "cohort", "atlas", "seg", "res", "den", "cond", "desc"]
INDEX_ENTITIES = ("run", "echo", "chunk", "res")
GRID_ENTITIES = ("space", "cohort", "res", "den")
# The suffixes of fMRIPrep before 1.2 and 20.2, as today's suffix and desc.
OLD_SUFFIXES = {
    "preproc": ("bold", "preproc"),
    "brainmask": ("mask", "brain"),
    "confounds": ("timeseries", "confounds"),
    "regressors": ("timeseries", "confounds"),
}
NO_ATLAS = "none"  # what --parcels calls the atlas of CIFTI files that name none
HEMISPHERE = re.compile(r"(?<![^_])hemi-[LR](?=[_.])")


@dataclass(frozen=True)
class Name:
    entities: Entities
    suffix: str
    extension: str


def split_extension(name: str) -> tuple[str, str]:
    """A label may have a full stop too, as giga_connectome's `desc-denoiseScrubbing.2` does."""
    start = name.find(".", name.rfind("_") + 1)
    return (name, "") if start < 0 else (name[:start], name[start:])


def parse_name(path: Path) -> Name:
    """With every entity, also those that pybids does not know, and with older names as today's."""
    stem, extension = split_extension(path.name)
    parts = stem.split("_")
    entities = dict(part.split("-", 1) for part in parts if "-" in part)
    suffix = parts[-1]
    if "-" in suffix:  # there is none, as in the surface runs of fMRIPrep 1.2 to 1.5
        suffix = "bold" if "task" in entities and extension in (".func.gii", ".dtseries.nii") else ""
    if suffix == "mask" and "desc" not in entities and entities.get("label", "").lower() == "brain":
        entities["desc"] = entities.pop("label").lower()
    if suffix in OLD_SUFFIXES:
        suffix, desc = OLD_SUFFIXES[suffix]
        entities.setdefault("desc", entities.pop("variant", desc))
    if extension.endswith("gii"):  # the two hemispheres are one image
        entities.pop("hemi", None)
    return Name(entities, suffix, extension)


def space_named(path: Path) -> str | None:
    """TemplateFlow's files name theirs as `tpl`."""
    entities = parse_name(path).entities
    return entities.get("space") or entities.get("tpl")


def atlas_of(name: Name) -> str | None:
    """The atlas's label, if the file is named as parcel time series are. Confounds name no atlas."""
    entities = name.entities
    label = entities.get("seg") or entities.get("atlas")
    if "sub" not in entities or entities.get("desc") in ("confounds", "quality"):
        return None
    if name.extension == ".ptseries.nii" and name.suffix in ("timeseries", "bold"):
        return label or NO_ATLAS
    return label if (name.suffix, name.extension) == ("timeseries", ".tsv") else None


def family_of(template: str) -> str:
    """TemplateFlow's name for a space: fsaverage6 is fsaverage at 41k."""
    return re.sub(r"(?<=^fsaverage)\d$", "", template)


def canonical(key: str, value: str) -> str:
    """run-01 and run-1 are the same run."""
    return str(int(value)) if key in INDEX_ENTITIES and value.isdecimal() else value


def loose_label(label: str) -> str:
    """The same for `V01` and `v1`."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", label.casefold())


def entity_set(entities: Mapping[str, str], ignoring: Iterable[str] = ()) -> frozenset[tuple[str, str]]:
    """Entities in a form that can be compared as sets."""
    return frozenset((key, canonical(key, value)) for key, value in entities.items() if key not in ignoring)


def common_entities(several: Sequence[Entities], ignoring: Iterable[str] = ()) -> Entities:
    shared = frozenset.intersection(*(entity_set(entities, ignoring) for entities in several))
    return {key: value for key, value in several[0].items() if (key, canonical(key, value)) in shared}


def prefix_of(entities: Entities) -> str:
    unknown = ENTITY_ORDER.index("space") - 0.5
    keys = sorted(entities, key=lambda key: ENTITY_ORDER.index(key) if key in ENTITY_ORDER else unknown)
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def func_folder(root: Path, entities: Entities) -> Path:
    return root.joinpath(*(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities), "func")


def natural_order(text: str) -> list[str]:
    """A sort key that puts run-2 before run-10."""
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def padded_numbers(count: int) -> list[str]:
    """`00`, `01` and so on, for the names of columns."""
    return [str(number).zfill(max(2, len(str(count - 1)))) for number in range(count)]


def label_of(text: str, longest: int = 40, tagged: bool = False) -> str:
    """A legal BIDS label for users' text: `positive music` gives `positiveMusic`."""
    plain = unicodedata.normalize("NFKD", text)
    letters = "".join(character for character in plain if not unicodedata.combining(character))
    first, *rest = re.findall("[A-Za-z0-9]+", letters) or [""]
    label = first + "".join(word[0].upper() + word[1:] for word in rest)
    if label and len(label) <= longest and letters.isascii() and not tagged:
        return label
    checksum = zlib.crc32((text if tagged else plain).encode(errors="backslashreplace"))
    return f"{label[: longest - 8]}{checksum:08x}"  # what was cut still tells labels apart


def distinct_labels(texts: Sequence[str], longest: int = 40) -> dict[str, str]:
    """Labels that differ even on a file system that ignores case: `CS+` and `CS-` give CSPlus and CSMinus."""
    labels = {text: label_of(text, longest) for text in texts}
    for tagged in (False, True):
        counts = Counter(label.casefold() for label in labels.values())
        for text in (text for text in texts if counts[labels[text].casefold()] > 1):
            spelt = text if tagged else text.replace("+", " plus ").replace("-", " minus ")
            labels[text] = label_of(spelt, longest, tagged)
    return labels


def files_of(image: Path) -> list[Path]:
    """The file itself, or for either hemisphere of a GIFTI pair the left and the right."""
    if not (image.suffix == ".gii" and HEMISPHERE.search(image.name)):
        return [image]
    return [image.with_name(HEMISPHERE.sub(f"hemi-{side}", image.name)) for side in "LR"]


def with_hemisphere(start: str, side: str) -> str:
    """The start of a file's name, with `hemi` where BIDS has it."""
    later = re.search(r"(?<![^_])(space|res|den|cond|contrast)-|$", start)
    assert later
    return f"{start[: later.start()]}hemi-{side}_{start[later.start() :]}"


def sidecar_of(path: Path) -> Path:
    """One without `hemi` serves both hemispheres."""
    stem = split_extension(path.name)[0]
    return path.with_name((re.sub("hemi-[LR]_", "", stem) if path.suffix == ".gii" else stem) + ".json")


def ending_in(folder: Path, ending: str) -> list[Path]:
    """The visible files whose names end so. Every run asks for a study's top folder, which is listed once."""
    try:
        return _listing(folder, ending, folder.stat().st_mtime_ns)
    except OSError:
        return []


@lru_cache(maxsize=64)
def _listing(folder: Path, ending: str, modified: int) -> list[Path]:
    return sorted(path for path in folder.glob(f"*{ending}") if path.name[0] != ".")


def inherited(root: Path, entities: Entities, suffix: str, extension: str) -> list[Path]:
    """The files under `root` that apply to these entities, the most specific last."""
    folder = func_folder(root, entities)
    levels = [level for level in reversed([folder, *folder.parents]) if level.is_relative_to(root)]
    found = []
    for level in levels:
        names = {path: parse_name(path) for path in ending_in(level, suffix + extension)}
        alike = (path for path, name in names.items() if (name.suffix, name.extension) == (suffix, extension))
        applying = [path for path in alike if entity_set(names[path].entities) <= entity_set(entities)]
        found += sorted(applying, key=lambda path: (len(names[path].entities), path))
    return found

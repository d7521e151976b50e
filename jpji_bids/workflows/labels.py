"""Names and kinds for the sources, names for the clusters' places, and the sources to test."""

import logging
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, UsageError, listed
from jpji_bids.files.content import file_signature
from jpji_bids.inputs import atlases
from jpji_bids.inputs.atlases import Atlas, tissues_at
from jpji_bids.inputs.source_labels import CURE, Labels
from jpji_bids.measures.spectrum import LOW_HZ
from jpji_bids.networks import landmarks, noise
from jpji_bids.networks.naming import (
    VERSUS,
    ColumnAnatomy,
    column_anatomy,
    label_source_maps,
    laterality,
    named_peaks,
    overruled,
)
from jpji_bids.networks.noise import EDGE_MM
from jpji_bids.outputs.replacing import record_if_any, stored_versions
from jpji_bids.outputs.results import Results, read_output_table
from jpji_bids.outputs.stored import Cohort
from jpji_bids.report.brain import NEAR_MNI
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.decompose import decomposition_id
from jpji_bids.workflows.templates import GivenTemplates, require_space

MOSTLY_BRAIN = 0.5  # of the mask

log = logging.getLogger(__name__)


def mni_tissues(space: Space, template: str) -> dict[str, np.ndarray] | None:
    """None unless the space is like MNI's by its name, and the mask is a piece of that brain."""
    if not space.located or not template.startswith(NEAR_MNI):
        return None
    positions = space.positions()
    if np.ptp(positions, axis=0).min() == 0:  # a single slice is a drawing
        return None
    tissues = tissues_at(positions)
    return tissues if tissues["brain"].mean() > MOSTLY_BRAIN else None


def network_atlas(cohort: Cohort, path: Path | None) -> Atlas | None:
    if path:
        require_space(path, cohort, "--networks", standing_in=NEAR_MNI)
        atlas = atlases.atlas_at(path, cohort.space)
        return replace(
            atlas, names={key: atlases.side_and_network(name) for key, name in atlas.names.items()}
        )
    if of_parcels := atlases.parcel_networks(cohort.space):
        return of_parcels
    template = cohort.entities.get("space", "")
    return atlases.cortical_parcels(template, cohort.space) if mni_tissues(cohort.space, template) else None


def describe_maps(
    maps: np.ndarray, space: Space, template: str, atlas: Atlas | None, temporal: pd.DataFrame
) -> pd.DataFrame:
    """A row for each of the sources x voxels `maps`: its name, its place, and whether it is noise.

    Spatial features (diffuseness, speckle, and the shares on the rim and in artefacts' places) join the
    `temporal` ones of the time courses, and `score_noise` weighs them all.
    """
    tissues = mni_tissues(space, template)
    signs = temporal.copy()
    edge_voxels = 0.0
    places = _known_places(space, bool(tissues), atlas)
    structures = space.structures()
    signs["diffuse"] = noise.diffuseness(maps) * ~noise.opposes_networks(maps, np.asarray(places.networks))
    peaks = [
        "peak in "
        + VERSUS.join(structures[peak] or "an unknown place" for peak in named_peaks(values, 0 * values))
        for values in maps
    ]
    if space.located:
        positions = space.positions()
        neighbours = space.neighbours()
        peaks = [
            "peak at "
            + VERSUS.join(
                "{:z.0f}, {:z.0f}, {:z.0f} mm".format(*positions[peak])
                for peak in named_peaks(values, laterality(positions))
            )
            for values in maps
        ]
        signs["speckle"] = [noise.speckle_share(values, neighbours) for values in maps]
    if space.all_tissues:
        zones = {"rim": space.edge(EDGE_MM)} | (noise.artefact_masks(tissues, positions) if tissues else {})
        signs[list(zones)] = noise.peak_weights(maps) @ np.transpose(list(zones.values()))
        edge_voxels = float(zones["rim"].mean())
    return label_source_maps(maps, places, noise.score_noise(signs, edge_voxels), peaks)


def _known_places(space: Space, in_mni: bool, atlas: Atlas | None) -> ColumnAnatomy:
    """What the file says of a column goes before what its position suggests."""
    sides, regions = landmarks.structure_anatomy(space.structures())
    if in_mni:
        positions = space.positions()
        near = landmarks.regions_at(positions)
        if (is_cortex := space.on_surface()).any():
            near[is_cortex] = landmarks.regions_at(positions[is_cortex], deep=False)
        sides = np.where(sides, sides, laterality(positions))
        regions = np.where(regions == "", near, regions)
    else:
        regions = np.where(space.on_surface(), "cortex", regions)
    return column_anatomy(atlas.words() if atlas else np.full(space.size, ""), regions, sides)


def require_fitting_labels(
    cohort: Cohort, templates: GivenTemplates | None, labels: Labels, settings: Settings
) -> None:
    """Before a decomposition is replaced, as far as it can be told then."""
    identifier = decomposition_id(cohort, templates, settings)
    labels.require_id(identifier)
    stored = record_if_any(cohort.outputs["record"]).get("DecompositionID", identifier)
    if stored != identifier and not labels.decompositions and not templates:  # templates keep their numbers
        raise BadData(
            f"{labels.path} was presumably made for the sources in {cohort.outputs.folder}, but this command "
            f"has other datasets or options, and would number them anew. {CURE}"
        )


def label_sources(
    cohort: Cohort,
    results: Results,
    atlas: Atlas | None,
    templates: GivenTemplates | None,
    renamed: bool,
    labels: Labels | None = None,
) -> Results:
    """Templates keep the names that they came with, unless they are to be `renamed`.

    The user's `labels`, of this command and of earlier ones, overrule both those and the app's own.
    """
    held = results.sources["n_datasets"] > 0  # else the time courses are not the source's
    slow = results.sources["low_frequency_share"].where(held).to_numpy(float)
    seconds = [run.repetition_time for dataset in cohort.datasets for run in dataset.record.runs]
    white_share = noise.white_noise_low_share(np.array(seconds), LOW_HZ)
    temporal = pd.DataFrame({"motion": results.sources["motion_correlation"].astype(float)})
    temporal = temporal.assign(
        fast=noise.high_frequency_odds(slow, white_share), flat=noise.spectral_flatness(slow, white_share)
    )
    table = describe_maps(results.maps, cohort.space, cohort.entities.get("space", ""), atlas, temporal)
    origin = atlas.description if atlas else None
    if templates and len(templates.labels.columns) and not renamed:
        table = table.assign(**dict(templates.labels.items()))
        origin = templates.name
        if "kind" not in templates.labels:  # the maps' own names say nothing of noise
            table["name"] = table["label"]
    names, kinds = _earlier_labels(cohort, results.record.decomposition_id)
    if labels:
        labels.require_sources(results.sources)
        names = names | labels.names
        kinds = kinds | labels.kinds
    elif names or kinds:
        log.info("The names and kinds that --labels gave these sources before are kept.")
    table = overruled(table, names, kinds)
    sources = results.sources.assign(**dict(table.items()))
    return replace(results, sources=sources, record=replace(results.record, labelled_from=origin))


def _earlier_labels(cohort: Cohort, identifier: str) -> tuple[dict[int, str], dict[int, str]]:
    """The names and the kinds that --labels has given this decomposition, even if it was replaced since."""
    for outputs in stored_versions(cohort, identifier):
        path = outputs["sources"]
        checksums = record_if_any(outputs["record"])["Files"]
        is_intact = path.is_file() and file_signature(path) == checksums.get("sources")
        if is_intact and "overruled" in (table := read_output_table(path)):
            changes = table["overruled"].fillna("")
            names, kinds = (table.loc[changes.str.contains(key), key] for key in ("label", "kind"))
            return dict(zip(names.index, names, strict=True)), dict(zip(kinds.index, kinds, strict=True))
    return {}, {}


def cluster_atlas(cohort: Cohort, root: Path, path: Path | None) -> Atlas | None:
    """The user's atlas, else the input's own segmentation, else TemplateFlow's and then the landmarks."""
    space = cohort.space
    template = cohort.entities.get("space", "")
    runs = [dataset.run_entities[0] for dataset in cohort.datasets]
    if path and (atlas := atlases.if_readable(atlases.atlas_at, path, space)) and atlas.names:
        return atlas
    for desc in ("aparcaseg", "aseg"):
        if atlas := atlases.if_readable(atlases.freesurfer_segmentation, root, desc, runs, space):
            return atlas
    if not mni_tissues(space, template):
        log.info("No atlas was found, so clusters have no anatomical names. --atlas gives one.")
        return None
    places = _known_places(space, True, None)
    sides = np.where(places.sides < 0, "roughly left ", "roughly right ").astype(object)
    labels, names = pd.factorize(sides + np.asarray(places.regions, object))
    rough = Atlas("landmarks", labels + 1, dict(enumerate(names, 1)))
    deep = atlases.deep_nuclei(template, space) if space.all_tissues else atlases.named_structures(space)
    layers = deep, atlases.cortical_parcels(template, space), rough
    return reduce(Atlas.filled_from, filter(None, layers))


def tested_sources(results: Results, asked: tuple[str, ...]) -> list[int]:
    """Those of the sources asked for that two people hold."""
    table = results.sources
    shared = table["source"][table["n_participants"] > 1].tolist()
    if asked == ("all",):
        return shared
    chosen = (
        table["source"][table["kind"] != "noise"].tolist()
        if asked == ("networks",)
        else list(map(int, asked))
    )
    if absent := [source for source in chosen if source >= len(table)]:
        raise UsageError(
            f"--sources {listed(absent)}: there are {len(table)} shared sources, numbered from 0. Run the "
            "group level without --sources to see them."
        )
    if not (table["n_participants"][chosen] > 1).any():
        log.warning("--sources %s leaves no source that two people hold: nothing is tested.", " ".join(asked))
    return [source for source in shared if source in chosen]

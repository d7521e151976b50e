"""The estimators' input: images, data frames and arrays, as time x column arrays with the same columns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.processing import resample_from_to

from jpji_bids.errors import listed
from jpji_bids.inputs.runs import binary_mask
from jpji_bids.spaces import compute_mask

AFFINE_MM = 0.01  # affines that differ by rounding stay within it


def is_image(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | nib.filebasedimages.FileBasedImage)


def listed_datasets(datasets: Any) -> list:
    """By position, whatever the index of a pandas Series."""
    if is_image(datasets) or isinstance(datasets, pd.DataFrame | dict | set):
        raise ValueError(f"The datasets are a {type(datasets).__name__}: pass a list of them.")
    if not (datasets := list(datasets)):
        raise ValueError("There are no datasets: pass a sequence of time x voxel arrays, or of images.")
    return datasets


@dataclass(frozen=True)
class Columns:
    """What a fit's columns are. New datasets are brought into the same order."""

    mask: np.ndarray | None  # its True cells, in C order
    affine: np.ndarray | None  # of the mask
    names: pd.Index | None

    @classmethod
    def of(cls, datasets: list, mask: Any) -> Self:
        """A mask image is resampled onto the grid of the first image among the datasets."""
        names = next((data.columns for data in datasets if isinstance(data, pd.DataFrame)), None)
        images = {f"Dataset {k}": data for k, data in enumerate(datasets) if is_image(data)}
        grid = next((_volume_image(image, name, 4) for name, image in images.items()), None)
        affine = None if grid is None else grid.affine
        if is_image(mask):
            image = _volume_image(mask, "The mask", 3)
            image = nib.Nifti1Image(np.nan_to_num(image.get_fdata(caching="unchanged")), image.affine)
            if grid is not None:
                image = resample_from_to(image, (grid.shape[:3], grid.affine), order=0)
            mask = binary_mask(image.get_fdata())
            affine = image.affine
        elif mask is None and grid is not None:
            whole = cls(np.ones(grid.shape[:3], bool), affine, names)
            runs = (np.moveaxis(whole._values(image, name), 3, 0) for name, image in images.items())
            mask = np.all([compute_mask(volumes, skull_stripped=False) for volumes in runs], axis=0)
        if affine is not None and not np.any(mask):
            raise ValueError("The mask is empty on the datasets' grid: give a brain mask of their space.")
        return cls(None if mask is None else np.asarray(mask, bool), affine, names)

    def arrays(self, datasets: list) -> list[np.ndarray]:
        frames = (data.columns for data in datasets if isinstance(data, pd.DataFrame))
        names = next(frames, None) if self.names is None else self.names
        arrays = []
        for k, data in enumerate(datasets):
            if is_image(data):
                data = self._values(data, f"Dataset {k}")[self.mask].T
            elif isinstance(data, pd.DataFrame):
                data = _ordered_columns(data, names, k)
            arrays.append(data)
        return arrays

    def image_of(self, maps: np.ndarray) -> nib.Nifti1Image:
        if self.mask is None or self.affine is None:
            raise ValueError("The fit has no grid: give it images, or a mask image.")
        maps = np.asarray(maps)
        volumes = np.zeros(self.mask.shape + maps.shape[:-1], maps.dtype)
        volumes[self.mask] = maps.T
        return nib.Nifti1Image(volumes, self.affine, dtype=volumes.dtype)

    def _values(self, image: Any, name: str) -> np.ndarray:
        if self.mask is None:
            raise ValueError(f"{name} is an image, and the fit had no mask: pass time x voxel arrays.")
        image = _volume_image(image, name, 4)
        is_moved = self.affine is not None and not np.allclose(image.affine, self.affine, 0, AFFINE_MM)
        if is_moved or image.shape[:3] != self.mask.shape:
            raise ValueError(
                f"{name} is not on the grid of the mask and the other images: resample it, as with "
                "nilearn.image.resample_to_img."
            )
        return np.asanyarray(image.dataobj)


def _volume_image(image: Any, name: str, dimensions: int) -> Any:
    if isinstance(image, str | os.PathLike):
        name = f"{name} ({image})"
        image = nib.load(Path(image).expanduser())
    if isinstance(image, nib.spatialimages.SpatialImage):
        image = image.slicer[..., 0] if dimensions == 3 and image.shape[3:] == (1,) else image
        if len(image.shape) == dimensions:
            return image
    raise ValueError(f"{name} is not a {dimensions}-D volume image. Pass surfaces as time x vertex arrays.")


def _ordered_columns(table: pd.DataFrame, names: pd.Index, k: int) -> np.ndarray:
    if not table.columns.equals(names):
        repeated = table.columns[table.columns.duplicated()]
        odd = [*table.columns.symmetric_difference(names, sort=False), *repeated]
        if odd or names.has_duplicates:
            raise ValueError(
                f"Dataset {k} lacks, adds or repeats these columns: {listed(odd)}. All data frames must name "
                "the same voxels or parcels, each once."
            )
        table = table[names]
    if words := text_columns(table):
        raise ValueError(f"Dataset {k} has columns that are not real numbers: {listed(words)}. Drop them.")
    return table.to_numpy(float)


def text_columns(table: pd.DataFrame) -> list:
    return [column for column, kind in table.infer_objects().dtypes.items() if kind.kind not in "fiu"]

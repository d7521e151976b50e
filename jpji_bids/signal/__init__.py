"""From the volumes of a run to cleaned time x voxel arrays."""

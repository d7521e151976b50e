"""What each column of the tables means; written as their JSON dictionaries."""

# Of the datasets table. A measure that could not be taken is n/a.
SCAN_COLUMNS = {
    "alignment": "The correlation of the mean image with the study's median one. The noise images stand in "
    "if the mean images show no anatomy.",
    "misplacement": "The root mean square distance, in mm, of the affine movement that best explains how the "
    "image differs from the median one. It is a linear estimate, which falls short of large movements.",
    "asymmetry": "The correlation of the image's differences between left and right with the study's. It is "
    "negative for a flipped scan.",
    "signal_loss": "The share of the mask where the mean image is under half of the scans' upper quartile "
    "there, or under a fifth of its own median.",
    "tsnr": "The median brightness over the median standard deviation, after smoothing and before denoising.",
    "smoothness": "The FWHM in mm that the cleaned data's changes between volumes have, with our smoothing.",
    "autocorrelation": "The median voxel's correlation between successive cleaned volumes.",
    "global_signal": "The share of the cleaned, z-scored voxels' variance that their mean has.",
    "dvars": "The mean DVARS after smoothing and before denoising, in percent of the median brightness.",
    "spikes": "The share of the volumes whose DVARS is over 1.5 times the run's median.",
    "image_motion": "The mean movement between volumes that is left in the images before denoising, in mm.",
}
COLUMNS = SCAN_COLUMNS | {
    "dataset": "The dataset, by the start of its file names.",
    "participant_id": "The participant.",
    "condition": "The trial type that the dataset was cut by; for single runs, the session or the task.",
    "group": "The participant's value in the group column; for a term of --model, their levels in its "
    "factors.",
    "score": "The participant's value in the amount whose slope is compared.",
    "subgroup": "The subgroup found from the partial sources that are no noise, without the labels; n/a if "
    "there is none.",
    "source": "The source, from 0. A shared source is that volume of the group's 4-D images.",
    "label": "The source's name: the atlas's network that holds most of it, else where it lies; for noise, "
    "its likeliest cause.",
    "kind": "network, noise, or unclear if it is near the limit or no anatomy is known.",
    "location": "Roughly where the source lies, by landmarks in MNI space; elsewhere its peak.",
    "noise_score": "The signs of noise together, each over its limit. From 1 the source is noise.",
    "evidence": "What the label and the kind rest on.",
    "overruled": "What --labels changed: the label, the kind, or both; n/a if nothing.",
    "component": "The volume of the dataset's components image and the column of its mixing table, from 0.",
    "type": "joint (no dataset lacks it), partial (some lack it) or individual (in one dataset).",
    "feature": "The JpJI-feature; the median where a row stands for several components.",
    "presence": "holds, lacks, or undecided if the data cannot tell.",
    "member": "1 if the dataset holds the source; 0 if it lacks it or is undecided.",
    "strength": "From 0 to 1: how closely the dataset can reproduce the other datasets' template. It falls "
    "with noise and short scans.",
    "amplitude": "The root mean square of the dataset's own map of the source times its time course, over "
    "that of what the shared sources leave in the median voxel.",
    "low_frequency_share": "The share of the time course's variance below 0.1 Hz, unless it is lacking.",
    "frequency": "The middle of a band of 0.01 Hz.",
    "power": "The share of the time course's variance in the band, in those who do not lack the source.",
    "confidence": "The probability that the dataset holds the source.",
    "n_datasets": "The number of datasets that hold the source.",
    "n_lacking": "The number of datasets that lack the source.",
    "n_undecided": "The number of datasets whose data cannot tell whether they hold the source.",
    "n_participants": "The number of participants behind the row. Those with one visit count in a model of "
    "repeated measures, though they add nothing to a change.",
    "stability": "From 0 to 1: how well the map repeats between halves of the people. Each half has its "
    "own ICA, or the whole algorithm if the decomposition.json has Splits above 0.",
    "variance_explained": "The mean share of a member's cleaned variance.",
    "edge_share": "The share of the squared map that lies in the outer layer of the mask.",
    "motion_correlation": "The members' mean correlation of framewise displacement with the time course, "
    "or with its jumps if that is larger; unsigned.",
    "flags": "Reasons for caution; n/a if there are none.",
    "n_volumes": "The number of volumes in the dataset.",
    "volumes_kept": "The share of the runs' volumes that were not dropped or scrubbed; n/a for a condition.",
    "rank": "The dimensions left after cleaning.",
    "model_order": "The estimated number of sources.",
    "n_components": "The number of volumes in the dataset's components image.",
    "quality": "How clearly the dataset shows the sources that it holds; compare it within the study. It "
    "falls with noise and short scans.",
    "mean_fd": "Mean framewise displacement, in mm.",
    "mask_coverage": "The share of the study's typical mask that the dataset covers.",
    "contrast": "The contrast, as in the file names.",
    "comparison": "The contrast in words.",
    "test": "The measure that is tested, such as membership, amplitude (its logarithm), connectivity "
    "(Fisher's z) or map. The dictionary of measures.tsv describes each. pattern takes a source's map, "
    "connectivity and amplitude together, and whole_brain all sources. Their effects are those of the "
    "participants' out-of-sample scores, in standard deviations.",
    "term": "The trial type or the --task-contrast of a task test.",
    "connection": "within a network, or between two. The values are mean correlations of their voxels.",
    "network": "The sources of this name, on either side; n/a for the mean over all networks.",
    "other_network": "The second network, which within a network is the same.",
    "other_source": "The second source of a connectivity test.",
    "effect": "The first side minus the second, the slope or the mean, at the peak for a map. For an F "
    "test, the share of variance explained.",
    "effect_low": "The lower end of the effect's 95% interval, not corrected for the number of tests.",
    "effect_high": "The upper end of the effect's 95% interval.",
    "effect_size": "The effect over the standard deviation that the whole model leaves (Cohen's d), so it "
    "grows with covariates that explain much. Within people it is that of their changes. For a slope, per "
    "standard deviation of the score. A map's peak is chosen for its size, which flatters it.",
    "effect_size_unadjusted": "The effect size in the same people without the covariates and the baseline.",
    "effect_size_low": "The lower end of the effect size's 95% interval.",
    "effect_size_high": "The upper end of the effect size's 95% interval.",
    "finding": "Significant tests of a contrast that tell one story have one number; n/a for the rest.",
    "caution": "What else than the brain could explain a significant test, who lacks a source, or the "
    "subgroups; n/a if nothing that was measured does.",
    "value": "The participant's value in the test, or with repeated measures in --model their value at one "
    "visit. It is not adjusted, and is n/a if they were left out. For pattern and "
    "whole_brain it is the person's score on the difference that the others show, less the covariates.",
    "check": "within (one level of a column), adjusted (for head motion too) or compared (another analysis).",
    "against": "The column, or the other analysis.",
    "level": "The level of the column, or the other analysis's contrast.",
    "matched_source": "The other analysis's source that is most like `source`; n/a if |r| is under 0.5.",
    "matched_other_source": "The other analysis's source that is most like `other_source`.",
    "map_correlation": "Between the matched sources' maps; in a check, the size of the weaker match.",
    "verdict": "holds (the same sign, significant after correction), holds uncorrected, not found, opposite "
    "(the other sign, significant before correction), no matching source, or not tested.",
    "statistic": "t, or F for three or more levels, with the larger of the usual and the robust standard "
    "error; at the peak for a map. |t| is capped at 1000. For pattern and whole_brain, the sum's z.",
    "p": "Two-sided permutation p of this test alone; for a map, corrected over its voxels. In a check that "
    "was fitted again, and at a map's peak in another analysis, it is from the t or F distribution. n/a if "
    "the test could not be made.",
    "p_corrected": "Permutation p, corrected over all the sources, voxels and tests of the contrast.",
    "p_study": "p_corrected times the number of contrasts in the command (Bonferroni).",
    "spatial_type": "The paper's type by spatial tests: partial if the groups differ, else joint if a "
    "group's mean map has significant voxels, else individual. Descriptive.",
    "n_mean_voxels": "Voxels that pass in some group's FDR-thresholded mean map.",
    "n_different_voxels": "Voxels that differ between the groups at a false discovery rate of 0.01.",
    "state": "The state of connectivity, from 1 for the commonest.",
    "correlation": "The two sources' mean correlation in the state's windows, through Fisher's z.",
    "cluster": "The cluster, from 1 for the source's largest.",
    "n_voxels": "The cluster's size in voxels or vertices.",
    "volume_mm3": "The cluster's size in cubic millimetres; n/a on the cortex.",
    "area_mm2": "The size of a cluster on the cortex, in square millimetres of the mesh.",
    "structure": "The hemisphere or subcortical structure that the cluster lies in.",
    "peak_statistic": "t or F at the peak. A positive t is higher on the contrast's first side.",
    **{f"peak_{axis}": f"The peak's {axis}, in mm." for axis in "xyz"},
    **{f"centre_{axis}": f"The {axis} of the cluster's unweighted centre of mass, in mm." for axis in "xyz"},
    "peak_region": "The atlas region at the peak.",
    "regions": "The atlas regions that hold most of the cluster.",
    "lies_on": "Another source that is stronger at the peak, and whose membership test has an uncorrected p "
    "of at most alpha. The cluster may be that source showing through.",
}


TRACES = {
    "global_signal": "The mean over the brain before denoising, without drifts. It is a percentage of the "
    "median brightness, or of the median standard deviation if the runs' mean had been removed.",
    "dvars": "The root mean square change from the last kept volume, in the same unit.",
    "image_motion": "The movement in mm that best explains that change; n/a on surfaces.",
}
# What the numbered columns of each dataset's tables hold. All datasets share these dictionaries.
_OF_PARCELS = (
    " A table of parcels has a column for each volume, after `parcel` and perhaps its atlas's `name`."
)
_TIME_COURSES = "Column {}_N is the time course of volume N of the components image."
DATASET_TABLES = {
    "pca_components": "The principal components of the cleaned data, z-scored." + _OF_PARCELS,
    "pca_mixing": _TIME_COURSES.format("pca"),
    "removed": "The time courses that cleaning took out of each run. They are orthonormal there.",
    "scan_images": "The mean image and the noise image, over their medians." + _OF_PARCELS,
    "components": "The z-scored maps of independent components." + _OF_PARCELS,
    "mixing": _TIME_COURSES.format("jpji"),
    "networks": "Volume N is the dataset's z-scored map of the shared source N." + _OF_PARCELS,
    "networks_mixing": _TIME_COURSES.format("source"),
    "correlation": "Row M of source_N is Pearson's correlation of those two sources, held or not.",
    "partial": "Row M of source_N is the partial correlation of those two sources, after Ledoit-Wolf "
    "shrinkage; n/a for a source that only one of several people holds.",
}

"""The tests of scikit-learn that are expected to fail with emjax's estimators, and why.

An entry is a kind, a reason, and patterns of test names. docs/scikit-learn.md lists the same
differences for users.
"""

PRIVATE, WORDING, RANDOM, DOCUMENTED = "private", "wording", "random stream", "documented"


def _in(module: str, names: str) -> list[str]:
    return [f"test_{module}::test_{name}" for name in names.split()]


def _trees(tree: str, metrics: str) -> list[str]:
    return [f"test_hdbscan::test_hdbscan_algorithms[{name}-{tree}]" for name in metrics.split()]


DIFFERENCES: list[tuple[str, str, list[str]]] = [
    (
        PRIVATE,
        "It reads a private attribute, calls a private method, or mocks a private function.",
        _in("hdbscan", "labelling_distinct")
        + _in("k_means", "kmeans_init_auto_with_initial_centroids minibatch_kmeans_init_size")
        + _in("k_means", "n_init_auto sample_weight_init sample_weight_zero")
        + _in("bayesian_mixture", "compare_covar_type")
        + _in("gaussian_mixture", "gaussian_mixture_precisions_init")
        + _in("gaussian_mixture", "gaussian_mixture_all_init_does_not_estimate_*"),
    ),
    (
        WORDING,
        "The error or warning has the same class, and other words.",
        _in("affinity_propagation", "*_affinity_shape *_precomputed_with_sparse_input")
        + _in("dbscan", "dbscan_metric_params")
        + _in("hdbscan", "hdbscan_distance_matrix *_too_few_nonzero *_too_many_min_samples")
        + _in("hdbscan", "*_precomputed_dense_nan *_error_precomputed_and_store_centers")
        + _in("hierarchical", "invalid_shape_precomputed_* *_with_2_connected_components")
        + _in("k_means", "warning_n_init_precomputed_centers kmeans_warns_less_centers_*")
        + _in("k_means", "wrong_params[param1-* wrong_params[param2-* wrong_params[param3-*")
        + _in("k_means", "wrong_params[param4-* relocating_with_duplicates")
        + _in("mean_shift", "meanshift_all_orphans")
        + _in("optics", "minimum_number_of_sample_check bad_extract bad_reachability")
        + _in("bayesian_mixture", "bayesian_mixture_precisions_prior_initialisation")
        + _in("gaussian_mixture", "check_weights check_means check_precisions")
        + _in("gaussian_mixture", "gaussian_mixture_fit_convergence_warning")
        + _in("mixture", "mixture_n_components_greater_than_n_samples_error"),
    ),
    (
        RANDOM,
        "scikit-learn breaks the ties of affinity propagation by noise, and emjax by row.",
        _in("affinity_propagation", "*_random_state *_non_convergence_regressiontest")
        + _in("affinity_propagation", "sparse_input_for_fit_predict"),
    ),
    (
        DOCUMENTED,
        "Arguments that only choose an implementation have no effect, and are not checked.",
        _trees("*_tree", "correlation cosine matching nan_euclidean sqeuclidean yule")
        + _trees("kd_tree", "braycurtis canberra dice hamming haversine jaccard mahalanobis")
        + _trees("kd_tree", "rogerstanimoto russellrao seuclidean sokalsneath")
        + _in("hdbscan", "hdbscan_sparse *_precomputed_non_brute *_tree_invalid_metric")
        + _in("hdbscan", "*_cosine_metric_invalid_algorithm *_default_copy_warning")
        + _in("affinity_propagation", "affinity_propagation_no_copy")
        + _in("k_means", "minibatch_kmeans_warning_init_size warning_elkan_1_cluster")
        + _in("spectral", "spectral_clustering_with_arpack_amg_solvers"),
    ),
    (
        DOCUMENTED,
        "Precomputed distances must have a zero diagonal, and if dense be symmetric.",
        _in("dbscan", "dbscan_input_not_modified[*-precomputed] *_with_degenerate_input_arrays")
        + _in("hdbscan", "hdbscan_usable_inputs[kwargs0-* hdbscan_usable_inputs[kwargs1-*")
        + _in("hdbscan", "hdbscan_sparse_distances_disconnected_graph"),
    ),
    (
        DOCUMENTED,
        "The whole tree and its distances are always computed.",
        _in("hierarchical", "agglomerative_clustering_distances[*-False-10-None]")
        + _in("hierarchical", "compute_full_tree dist_threshold_invalid_parameters"),
    ),
    (
        DOCUMENTED,
        "Mini-batch k-means stops only after a whole round of batches, by its own rule.",
        _in("k_means", "minibatch_declared_convergence minibatch_iter_steps")
        + _in("k_means", "score_max_iter[*-MiniBatchKMeans]"),
    ),
    (
        DOCUMENTED,
        "verbose shows a progress bar or one line, and not scikit-learn's log.",
        _in("k_means", "kmeans_verbose") + _in("spectral", "verbose"),
    ),
    (
        DOCUMENTED,
        "emjax gives a result where scikit-learn raises an error.",
        _in("optics", "min_cluster_size_invalid2")
        + _in("gaussian_mixture", "regularisation sample"),
    ),
    (
        DOCUMENTED,
        "There is no warning for a graph of 2 to k components, or for numbers read as flags.",
        _in("spectral", "affinities") + _in("optics", "warn_if_metric_bool_data_no_bool"),
    ),
]

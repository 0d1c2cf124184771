site_name: emjax
theme: readthedocs
nav:
  - index.md
  - installing.md
  - tables.md
  - kmeans-family.md
  - many-centres.md
  - mixtures.md
  - model-based.md
  - statistical-models.md
  - inference.md
  - embeddings.md
  - scanpy.md
  - other-methods.md
  - data.md
  - codebooks.md
  - scikit-learn.md
  - jax.md
  - networks.md
  - own-method.md
  - large-data.md
  - saving.md
  - numerics.md
  - performance.md
  - accelerators.md
  - real-tables.md
  - optima.md
  - architecture.md
  - glossary.md
  - Reference:
      - reference/kmeans.md
      - reference/kmeans-variants.md
      - reference/gmm.md
      - reference/mixture.md
      - reference/other-methods.md
      - reference/scores.md
      - reference/features.md
      - reference/engine.md
      - reference/edges.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false

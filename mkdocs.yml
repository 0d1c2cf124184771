site_name: emjax
theme: readthedocs
nav:
  - Getting started:
      - Overview: index.md
      - installing.md
      - getting-started.md
      - choosing.md
      - scikit-learn.md
  - How-tos:
      - tables.md
      - choosing-k.md
      - plots.md
      - data.md
      - embeddings.md
      - scanpy.md
      - many-centres.md
      - large-data.md
      - accelerators.md
      - saving.md
      - jax.md
      - networks.md
      - codebooks.md
      - own-method.md
      - own-family.md
  - Methods:
      - kmeans-family.md
      - mixtures.md
      - model-based.md
      - statistical-models.md
      - inference.md
      - other-methods.md
  - Reference:
      - distances.md
      - numerics.md
      - performance.md
      - real-tables.md
      - optima.md
      - architecture.md
      - glossary.md
      - API:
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

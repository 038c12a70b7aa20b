site_name: nfist-jax
site_dir: out/site
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, toc.integrate]
nav:
  - Home: index.md
  - getting-started.md
  - problems.md
  - jax.md
  - cells.md
  - dynamics.md
  - command-line.md
  - training.md
  - examples/README.md
  - warnings.md
  - python.md
  - glossary.md
  - method.md
  - results.md
  - performance.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            # The second pattern holds the members that only the package itself uses.
            filters:
              - "!^_"
              - "!^(axis_std|bounds|cell_corners|cell_positions|components|covariance|covs|distance|stacked_gaussians|from_normals|\
                joint_log_density|largest_correlation|log_density_at|moments|normalised_weights|overall_mean|padded|\
                probe|reference_point|score_at|variances|whiten|with_columns_like|with_density|without_empty_components|\
                leg|non_gaussianity|with_drift|with_params)$"
            docstring_options: { warnings: false }

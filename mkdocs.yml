site_name: netket-vmcs
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
hooks: [docs/hooks/formulas.py, docs/hooks/notebooks.py, docs/hooks/sources.py]
exclude_docs: hooks/
nav:
  - index.md
  - Tutorials:
      - tutorials/first_steps.md
      - tutorials/from_netket.md
      - tutorials/from_qutip.md
      - tutorials/xyz_sweep.md
      - tutorials/echo.md
      - tutorials/shots.md
      - tutorials/dipolar.md
      - tutorials/transport.md
      - tutorials/laser.md
      - tutorials/light.md
      - tutorials/fit.md
  - Using it:
      - ansatz.md
      - errors.md
      - conventions.md
      - experiments.md
      - continuing.md
      - responses.md
      - gradients.md
      - files.md
      - limits.md
      - api.md
  - Methods:
      - method.md
      - paper.md
      - cumulants.md
      - trajectories.md
      - wigner.md
      - mps.md
      - ensembles.md
      - closure.md
      - solving.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      anchor_linenums: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            docstring_section_style: list
            merge_init_into_class: true
            filters: ["!^_", "!^(compute_loss_and_update|update_parameters|from_core|core|samples|n_samples|sampler)$"]
            inherited_members: true
            members_order: source

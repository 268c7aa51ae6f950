site_name: netket-vmcs
theme: readthedocs
nav:
  - index.md
  - Tutorials:
      - tutorials/first_steps.md
      - tutorials/from_netket.md
      - tutorials/from_qutip.md
      - tutorials/large_lattice.md
      - tutorials/xyz_sweep.md
      - tutorials/rydberg_pulse.md
      - tutorials/shots.md
      - tutorials/superradiance.md
      - tutorials/light.md
      - tutorials/fit.md
      - tutorials/squeezing.md
  - Manual:
      - ansatz.md
      - solving.md
      - responses.md
      - gradients.md
      - method.md
      - cumulants.md
      - trajectories.md
      - closure.md
      - conventions.md
      - limits.md
      - sweeps.md
      - files.md
      - api.md
      - architecture.md
  - Measurements:
      - accuracy.md
      - benchmarks.md
      - peers.md
      - paper.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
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
            filters: ["!^_", "!^(compute_loss_and_update|update_parameters|from_core|core|samples|n_samples|sampler)$"]
            inherited_members: true
            members_order: source

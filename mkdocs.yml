site_name: jaxplatoon
site_dir: build/manual
strict: true
use_directory_urls: false  # so that it reads from disk, with no server
theme:
  name: readthedocs
  highlightjs: false  # it would load from the network
hooks: [scripts/manual_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            filters: ["!^_", "^__call__$"]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - The model: model.md
  - How to:
      - Identify a vehicle: identify.md
      - Calibrate a recorded platoon: calibrate.md
      - Tune a design: tuning.md
      - Guard against attacks: safety.md
      - Drive in traffic: traffic.md
      - Sweep a study: sweeps.md
      - Export a controller: export.md
      - Work in Python: python.md
      - Add your own parts: extending.md
  - Reference:
      - Commands: commands.md
      - Flags: reference/flags.md
      - Study files: study.md
      - Keys: reference/keys.md
      - Recordings: traces.md
      - Metrics and files: reference/outputs.md
      - Certificates: certificates.md
      - Claims: reference/claims.md
      - API: api.md
      - Benchmarks: benchmarks.md
  - Derivations:
      - The proofs: proofs.md
      - The paper: paper.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md

site_name: makla-jax
site_description: MCMC in JAX with a measured bound on the distance to the target
strict: true
# Links then work when site/ is opened from disk.
use_directory_urls: false
exclude_docs: "*.py"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The manual fetches nothing from the network.
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - First steps: index.md
  - Coming from NUTS: from-nuts.md
  - Guides:
      - Reading the bound: bound.md
      - When there is no bound: no-meeting.md
      - Hierarchical models: hierarchical.md
      - Time series and spatial models: structured.md
      - Several modes: modes.md
      - Unbiased estimates: unbiased.md
      - The mixing time of any kernel: any-kernel.md
      - Auditing other draws: audit.md
      - The evidence: evidence.md
      - Results: results.md
      - Saving and resuming: saving.md
      - Devices and clusters: devices.md
      - Limits: limits.md
  - Libraries:
      - JAX: jax.md
      - NumPyro: numpyro.md
      - PyMC: pymc.md
      - Bambi: bambi.md
      - TensorFlow Probability: tfp.md
      - BlackJAX: blackjax.md
  - Background:
      - The method: method.md
      - Architecture: architecture.md
      - Benchmarks: benchmarks.md
      - Checking the theory: theory.md
      - Map of the paper: paper.md
  - Reference:
      - Adding a kernel or a coupling: extending.md
      - API: api.md

# `make docs` builds the manual into build/site. Any warning fails the build.
site_name: jaxcure
site_description: Survival models with a cured fraction, compiled and batched with JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from the disk
exclude_docs: |
  /tables/
  /hooks.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the system's fonts, and none from the network
  icon:
    logo: material/chart-bell-curve-cumulative
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo

markdown_extensions:
  - md_in_html
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: [docs/tables], check_paths: true}

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/_]+|\.(?!\d)'  # so that `fit.test_cure()` is found by its words
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:DoctestExamples]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # the fields of an equinox module are its parameters
            filters:  # private names, and the methods through which the library calls its own classes
              - "!^_(?!_call__$)"
              - "!^(layout|spec|supports|describe|check_data|labels|fit_warnings|term_options|sized_spec|trial_values)$"
              - "!^(set_up|finish|traced|adapt|check_model|columns_read|needs_sandwich)$"
            heading_level: 2
            inherited_members: true
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/trial.md
      - tutorials/extrapolation.md
      - tutorials/simulation.md
      - tutorials/estimator.md
  - Guides:
      - An analysis:
          - guides/choosing.md
          - guides/exploring.md
          - guides/cure-models.md
          - guides/results.md
          - guides/checking.md
          - guides/bootstrap.md
      - More of the hazard models:
          - guides/baselines.md
          - guides/follow-up.md
          - guides/extrapolation.md
          - guides/two-phase.md
          - guides/penalties.md
          - guides/neural.md
      - Other models:
          - guides/competing-risks.md
          - guides/aft.md
          - guides/bayesian.md
      - Research and computing:
          - guides/studies.md
          - guides/extending.md
          - guides/computing.md
  - Reference:
      - Using jaxcure:
          - reference/data.md
          - reference/formulas.md
          - reference/cli.md
          - reference/saving.md
          - reference/troubleshooting.md
          - reference/migrating.md
      - API:
          - reference/api/models.md
          - reference/api/options.md
          - reference/api/results.md
          - reference/api/functions.md
          - reference/api/studies.md
          - reference/api/extend.md
      - Inside jaxcure:
          - reference/architecture.md
          - reference/numerics.md
  - Evidence:
      - evidence/validation.md
      - evidence/simulations.md
      - evidence/published.md
      - evidence/benchmarks.md

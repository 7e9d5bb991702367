# Build with `mkdocs build --strict`, and open site/index.html.
site_name: jaxpanel
site_description: Estimation for short panels, in Python and JAX

nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - choosing.md
      - data.md
      - command-line.md
  - Estimators:
      - least-squares.md
      - Mismeasured regressors:
          - measurement-error.md
          - errors-in-variables.md
      - Dynamic models:
          - arellano-bond.md
          - dynamic-panels.md
          - predetermined-panel.md
          - dynamic-levels.md
      - Common factors:
          - factor-gmm.md
          - dependent-factors.md
      - Your own model:
          - Writing a model: own-models.md
          - covariance.md
          - structures.md
  - After a fit:
      - inference.md
      - output.md
      - convergence.md
      - bootstrap.md
      - influence.md
  - Notebooks:
      - Overview: notebooks/index.md
      - notebooks/investment.md
      - notebooks/errors-in-variables.md
      - notebooks/dynamic-panels.md
      - notebooks/factor-proxies.md
      - notebooks/own-structure.md
      - notebooks/bootstrap-and-large-n.md
      - notebooks/the-engine.md
  - Evidence:
      - calibration.md
      - speed.md
      - Replications:
          - Measurement error: replication-measurement-error.md
          - Errors in variables: replication-errors-in-variables.md
          - Dynamic panels: replication-dynamic-panels.md
          - Factor-proxy GMM: replication-factor-gmm.md
  - Advanced:
      - large-data.md
      - core.md
      - architecture.md
  - Reference:
      - api.md
      - api/data.md
      - api/estimators.md
      - api/own-models.md
      - api/results.md
      - api/structures.md
      - api/simulate.md
      - api/core.md
      - api/errors.md
      - notation.md
      - CHANGELOG.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  custom_dir: tools/website/theme
  font: false  # Web fonts would come from another host.
  icon:
    logo: material/table-large
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - navigation.tabs.sticky
    - search.highlight
    - toc.follow

extra_css: [manual.css]
extra:
  generator: false
  # Without a script of this name, the offline plugin loads one from another host.
  polyfills: [iframe-worker.js]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that a link to a heading works there and here.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks: [tools/website/pages.py]
watch: [README.md, jaxpanel, notebooks]

plugins:
  - search:
      # So that "influence" finds `fit.influence()`, and "cluster" finds `cluster="ind"`.
      separator: '[\s\-,:;=()\[\]{}"/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      custom_templates: tools/website/templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            extensions: [tools/website/docstrings.py]
            filters: ["!^_", "^__call__$"]
            line_length: 1000  # The browser wraps a signature.
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

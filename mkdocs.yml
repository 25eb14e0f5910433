site_name: geostanpy
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            force_inspection: true
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - installing.md
  - choosing.md
  - Data:
      - formulas.md
      - graphs.md
      - files.md
      - datasets.md
      - autocorrelation.md
  - Models on Stan:
      - bayesian-models.md
      - priors.md
      - smooths-and-groups.md
      - surfaces.md
      - space-time.md
      - survey-and-missing.md
      - sglmm.md
      - results.md
      - sampling.md
      - approximate-methods.md
      - engines.md
  - Other models:
      - spmodel.md
      - spmodel-results.md
      - large-point-data.md
      - hglm.md
      - autologistic.md
      - copcar.md
      - spatial-filter.md
  - Using results:
      - comparison.md
      - rates.md
      - reports.md
  - Many fits:
      - saved-fits.md
      - batch.md
      - command-line.md
  - Reference:
      - from-r.md
      - limits.md
      - methods.md
      - validation.md
      - performance.md
      - api.md

site_name: geostanpy
docs_dir: build/manual  # scripts/build_manual.py fills this from docs/ and vignettes/
use_directory_urls: false
theme:
  font: false  # no web fonts
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]
extra_css: [style.css]
markdown_extensions:
  - abbr
  - attr_list
  - def_list
  - md_in_html
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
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
nav:
  - Tutorial: index.md
  - installing.md
  - choosing.md
  - Gallery:
      - gallery/index.md
      - gallery/disease_map.md
      - gallery/age_adjusted_trends.md
      - gallery/two_diseases.md
      - gallery/prevalence_map.md
      - gallery/spatial_weights.md
      - gallery/measuring_autocorrelation.md
      - gallery/suppressed_counts_and_survey_error.md
      - gallery/survey_estimates.md
      - gallery/spatial_econometrics.md
      - gallery/raster_regression.md
      - gallery/custom_stan_model.md
      - gallery/binary_data_and_confounding.md
      - gallery/kriging.md
      - gallery/batch_fitting.md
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
      - glossary.md
      - from-r.md
      - limits.md
      - methods.md
      - validation.md
      - performance.md
      - api.md
      - upgrading.md

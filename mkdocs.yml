site_name: msm_revfix
site_description: Markov state models from molecular dynamics, with slow timescales that are right at short lags
use_directory_urls: false  # so that the pages can also be opened from disk
hooks: [docs/site/pages.py]
watch: [README.md, CONTRIBUTING.md, examples, msm_revfix]
exclude_docs: |
  /site/*
  !/site/style.css
extra_css: [site/style.css]

# Paths start in docs/. One with ../ names another file of the repository, as a link would.
nav:
  - Home: ../README.md
  - Getting started:
      - Tutorial: tutorial.md
      - Notebook: ../examples/alanine.ipynb
      - from-deeptime.md
      - choosing.md
      - glossary.md
  - Input:
      - molecules.md
      - states.md
      - md-files.md
      - formats.md
      - cluster.md
  - Results:
      - mechanism.md
      - binding.md
      - biased.md
      - adaptive.md
      - observables.md
      - validation.md
      - results.md
  - Methods:
      - method.md
      - delay.md
      - The reversible MLE: likelihood.md
      - MBAR and TRAM: tram.md
      - numerics.md
  - Evidence:
      - benchmarks.md
      - paper.md
      - limits.md
  - Reference:
      - api.md
      - API reference: []  # docs/site/pages.py fills this from the public names
      - commands.md
      - model-file.md
  - Contributing: ../CONTRIBUTING.md

validation:
  nav:
    omitted_files: warn
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

theme:
  name: material
  font: false  # the reader's own fonts: the site asks nothing of any other host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-,.:=()\[\]"]+'  # so that from_md is found in Dataset.from_md(files)
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # docstrings.py checks them
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

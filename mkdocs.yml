site_name: aggjax
site_description: Rates and hidden molecule numbers of reaction networks, from single-cell time series
strict: true
use_directory_urls: false # so that the built site opens from a folder too
theme:
  name: material
  font: false
  palette: { primary: white }
  features: [navigation.sections, content.code.copy]
nav:
  - Home: index.md
  - Guides: [drug.md, bursts.md, rhythm.md, promoter.md, molecules.md, exposure.md, tutorial.md]
  - Manual: [command.md, models.md, data.md, inference.md, checks.md, methods.md, results.md, jax.md]
  - Evidence: [published.md, studies.md, validation.md, performance.md, limits.md]
  - Look up: [glossary.md, api.md, reference.md, architecture.md]
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, toc: { permalink: true, toc_depth: 3 }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_", "^__init__$"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

site_name: jaxos
site_description: Optimal stopping in JAX
site_dir: build/site
strict: true
hooks: [experiments/docs/site_hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, block_syntax: [dollar], inline_syntax: [dollar] }

nav:
  - Home: index.md
  - Getting started: start.md
  - Which call to use: calls.md
  - Examples: examples.md
  - Guides:
      - problems.md
      - intervals.md
      - methods.md
      - models.md
      - continuous.md
      - factors.md
      - markets.md
      - decisions.md
      - control.md
      - rules.md
      - games.md
      - endless.md
      - derivatives.md
      - optimum.md
      - numpy.md
      - paths.md
      - treatment.md
  - Running:
      - command.md
      - files.md
      - devices.md
      - docker.md
      - limits.md
  - Method:
      - method.md
      - expansion.md
      - paper.md
      - architecture.md
  - Benchmarks:
      - benchmarks/results.md
      - benchmarks/performance.md
      - benchmarks/coverage.md
  - Reference:
      - reference/problems.md
      - reference/solving.md
      - reference/methods.md
      - reference/derivatives.md
      - reference/expansion.md
      - reference/models.md
      - reference/plot.md

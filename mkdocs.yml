# The manual as a site. `mkdocs serve` shows it, and `.ci/run` builds it strictly.
site_name: Thiele
site_description: A valuation engine for life insurance and pensions
use_directory_urls: false  # so that the built site also opens from a folder
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # the site fetches no fonts
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

plugins:
  - search

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Price a product: guides/pricing.md
      - Value a year-end book: guides/year-end-book.md
      - Value a pension scheme: guides/pension-scheme.md
      - Test profit and sensitivities: guides/profit.md
      - Gradients and durations: guides/gradients.md
      - Value a guarantee: guides/guarantees.md
      - Capital and the risk margin: guides/capital.md
      - The analysis of movement: guides/movement.md
      - IFRS 17: guides/ifrs17.md
      - IAS 19: guides/ias19.md
      - Risk, and checking a figure: guides/risk.md
      - An experience study: guides/experience-study.md
      - Reports and workbooks: guides/reports.md
      - Write a plugin: guides/plugins.md
  - Reference:
      - Glossary: glossary.md
      - The language of a spec: reference/language.md
      - Bases: reference/bases.md
      - Laws of mortality: reference/laws.md
      - Tables and other files: reference/files.md
      - Yield curves: reference/curves.md
      - Economic scenarios: reference/scenarios.md
      - Insurance products: reference/products.md
      - Savings products: reference/savings.md
      - Income protection: reference/disability.md
      - Several lives: reference/several-lives.md
      - Pensions: reference/pensions.md
      - Multiple decrements: reference/decrements.md
      - Markov chains: reference/chains.md
      - Accounts: reference/accounts.md
      - Reserves: reference/reserves.md
      - Figures: reference/figures.md
      - Policy files: reference/portfolios.md
      - Reinsurance: reference/reinsurance.md
      - The command: reference/command.md
      - Python: reference/python.md
      - Every key and option: reference/keys.md
      - Limits: reference/limits.md
  - Method:
      - Method and accuracy: method.md
      - Speed: speed.md
      - Architecture: architecture.md

# The manual as a site, which `make site` builds with Zensical.
site_name: reservekit
site_description: Reserve prices from auction bid logs, with an honest report of what they earn
site_dir: build/site
# The pages link to each other as files, so the site also works when opened from a disk.
use_directory_urls: false

theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

exclude_docs: |
  *.py
  __pycache__/

nav:
  - Start:
      - Install: index.md
      - Tutorial: tutorial.md
      - choosing.md
      - glossary.md
  - How to read logs:
      - reading.md
      - large-logs.md
      - stores.md
      - spark.md
      - synthetic.md
  - How to set first-price floors:
      - starting-floors.md
      - tuning.md
      - first-price.md
  - How to set second-price reserves:
      - compare.md
      - reserves.md
      - eager.md
      - features.md
      - myerson.md
      - pooling.md
      - random-floors.md
      - guardrails.md
      - uncertainty.md
  - How to run floors live:
      - recipes.md
      - prebid.md
      - monitor.md
      - diff.md
      - rollout.md
      - operations.md
  - How to use Python:
      - python.md
  - Reference:
      - commands.md
      - options.md
      - api.md
      - warnings.md
      - logs.md
      - meaning.md
      - ad-servers.md
      - formats.md
      - performance.md
  - Background:
      - papers.md
      - background/second-price.md
      - background/eager.md
      - background/features.md
      - background/myerson.md
      - background/pooling.md
      - background/intervals.md
      - background/first-price.md
      - background/live.md
      - background/ledger.md
      - background/large-logs.md
  - development.md

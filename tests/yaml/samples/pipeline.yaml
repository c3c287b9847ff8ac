---
name: Checks

on:
    push:
        branches: [ main, 'release/*' ]
    pull_request:

.defaults: &defaults
    timeout: &minutes 30
    tags: &tags
        -   linux
        -   fast

jobs:
    # Both toolchains.
    test:
        <<: [*defaults, {retry: 2}]
        matrix:
            -   - stable
                - 1.89
            -   os: debian
                cross: !flag True
        steps:
            -   run: |-  # keep it short
                    make
                    make test

            -   name: Upload
                if: ${{ always() }}
                with:
                    text: this goes on
                        over two lines
    lint:
        timeout: *minutes
        tags: *tags
        ? odd key
        : !!str 12
# The end.

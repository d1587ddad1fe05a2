"""The `tree-perception` command: arguments in, result folders out."""

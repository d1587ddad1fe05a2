# Mobile surveys of streets, where poles stand among the trees.
# Written by `tree-perception settings --write-reference .`
/**:
  ros__parameters:
    survey:
      # Where the scanner was; `auto` tells from where the returns lie. (auto, ground-based, airborne)
      scan: ground-based
      # Leave out stems without a crown: lamp posts and signs, but snags too.
      reject_poles: true
